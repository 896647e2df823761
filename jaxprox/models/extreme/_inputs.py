"""Checks on the arguments of the solvers, of the index and of the losses."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxprox._base import (
    Struct,
    as_constant,
    as_floats,
    check_count,
    common_dtype,
    default_tolerance,
    float_dtype,
    is_traced,
    nonnegative,
    require,
    seed_of,
    step_limit,
)
from jaxprox.models._shared import label_matrix, on_host


class Settings(Struct):
    l1: Any
    C: Any
    tol: Any
    max_steps: Any
    seed: Any

    @staticmethod
    def of(dtype: Any, l1: Any, C: Any, tol: Any, max_steps: Any, key: Array | None) -> "Settings":
        if is_traced(l1, C, tol, max_steps, key):
            raise TypeError(
                "The settings must be concrete, since the size of a sparse model depends on them. "
                "Loop over a grid in Python; it compiles once."
            )
        numbers = {"l1": l1, "C": C, "tol": default_tolerance(dtype) if tol is None else tol}
        for name, value in numbers.items():
            if value is None:
                raise TypeError(f"{name} must be a number, not None.")
            numbers[name] = np.asarray(as_constant(value, name), dtype)
            nonnegative(numbers[name], name)
        require(numbers["C"] > 0, "C must be above 0.")
        seed = np.asarray(np.uint32(1) if key is None else seed_of(key))
        return Settings(**numbers, max_steps=step_limit(max_steps, 1000), seed=seed)


def training_data(X: Any, Y: Any, num_labels: int | None) -> tuple[Any, Any, np.ndarray]:
    """`X` and `Y` as CSR arrays, and the squared length of each row of `X`."""
    X = scipy.sparse.csr_array(on_host(X))
    if 0 in X.shape:
        raise ValueError(f"X must have at least one row and one column, not shape {X.shape}.")
    if num_labels is not None:
        check_count("num_labels", num_labels)
    with np.errstate(over="ignore"):
        squares = X.power(2).sum(axis=1)
    require(np.isfinite(squares), f"The rows of X are too long for {X.dtype}. Scale them.")
    return X, label_matrix(Y, X.shape[0], num_labels), squares


def longest_row(X: Any) -> int:
    """A bound on the entries in a row of a CSR array, rounded up so that programs are shared."""
    return 1 << int(np.diff(X.indptr).max()).bit_length()


def as_weights(weights: Any, num_blocks: int = 1) -> Array:
    """The first factor of the scores `features @ weights.T`."""
    weights = as_floats(weights, "weights")
    if weights.ndim != 2 or weights.size == 0 or jnp.iscomplexobj(weights):
        raise ValueError(f"weights must be real, of classes × dimensions, not {weights.shape}.")
    check_count("num_blocks", num_blocks)
    if weights.shape[1] % num_blocks:
        raise ValueError(f"num_blocks must divide the {weights.shape[1]} dimensions of weights.")
    return weights


def as_features(features: Any, weights: Array) -> Array:
    """In the type of the scores."""
    features = as_floats(features, "features")
    if features.shape[1:] != weights.shape[1:] or features.size == 0 or jnp.iscomplexobj(features):
        raise ValueError(
            f"features must be real, of rows × {weights.shape[1]} dimensions, not {features.shape}."
        )
    return features.astype(float_dtype(common_dtype(features, weights)))
