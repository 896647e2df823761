"""Small operations on arrays, with their precision and promotion spelled out."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._base._checks import float_dtype


def matmul(left: Array, right: Array) -> Array:
    """A product at full precision: TF32 and bfloat16 passes stall a Newton method."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def inner(left: Array, right: Array) -> Array:
    """`Σ left · right`, as a reduction, which is exact on every platform and fuses."""
    return jnp.sum(left * right)


def read(array: Array, index: Array | int) -> Array:
    """`array[index]` for an index known to be in range, without NumPy's wrap-around."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def write(array: Array, index: Array | int, value: Array) -> Array:
    """`array.at[index].set(value)` for an index known to be in range."""
    value = value.astype(array.dtype)
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def plus(number: Array, flag: Array) -> Array:
    """`number`, and one more where `flag` holds."""
    return number + flag.astype(number.dtype)


def by_rows(factors: Array, array: Array) -> Array:
    """`array` with each of its rows, or entries, times its own factor."""
    return lax.expand_dims(factors, range(1, array.ndim)).astype(array.dtype) * array


def inexact_dtype(*dtypes: Any) -> Any:
    """The type that holds all the floats and complex numbers among `dtypes`; integers yield."""
    inexact = {np.dtype(dtype) for dtype in dtypes if jnp.issubdtype(dtype, jnp.inexact)}
    if len(inexact) == 1:
        return inexact.pop()
    return np.result_type(*map(float_dtype, inexact or [float]))


def stacked(numbers: Iterable[Array]) -> Array:
    """Numbers of any precisions as one vector."""
    parts = list(numbers)
    dtype = inexact_dtype(*(part.dtype for part in parts))
    return jnp.stack([part.astype(dtype) for part in parts])
