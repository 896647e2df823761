"""What the fitted models share."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._base import Flag, Struct, common_dtype, is_finite, non_zeros, require
from jaxprox._driver import describe_solves
from jaxprox.linalg import as_matrix, in_dtype


class StructuralSVM(Struct):
    weights: Array
    intercept: Array
    value: Array
    gap: Array
    status: Array
    converged: Array
    num_steps: Array

    def scores(self, X: Any) -> Array:
        """`X @ weights + intercept`, before the pairwise terms."""
        X = as_matrix(X)
        if X.shape[1] != len(self.weights):
            raise ValueError(f"X has {X.shape[1]} features, and the model {len(self.weights)}.")
        check_finite(X)
        dtype = common_dtype(np.dtype(X.dtype), self.weights)
        products = in_dtype(X, dtype).matvec(jnp.asarray(self.weights, dtype))
        return products + jnp.asarray(self.intercept, dtype)[None]

    def _describe(self) -> tuple[str, dict[str, str]]:
        return describe_solves(self, non_zeros(self.weights, np.shape(self.status)))


def check_finite(X: Any) -> Flag:
    valid: Flag = True
    for leaf in jax.tree.leaves(X):
        valid &= require(is_finite(leaf), "X holds NaN or inf. Drop or impute those entries.")
    return valid
