"""What the fit of a structural SVM takes and gives."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxprox._base import Flag, Struct, common_dtype, is_finite, non_zeros, require
from jaxprox._driver import describe_solves
from jaxprox.linalg import as_matrix, in_dtype
from jaxprox.models._shared import check_features
from jaxprox.models.structured._graph import FactorGraph

Shapes = tuple[tuple[int, ...], ...]  # of the weights


class Layout(Struct):
    """How the outputs of all samples make one graph with pairwise factors.

    Attributes:
        truth: The true state of each variable.
        kernel: The engine's operation that fits them. The traced fields are its arguments.
    """

    truth: Array
    kernel: ClassVar[str]

    def graph(self, scores: Array, pairwise: Array) -> FactorGraph:
        """The energies, which are minus the scores."""
        raise NotImplementedError

    def by_row(self, x: Array) -> Array:
        """The beliefs that go with the scores."""
        raise NotImplementedError

    def by_weight(self, tables: Array) -> Array:
        """The entries of the tables that go with the pairwise weights."""
        raise NotImplementedError

    def independent(self, x: Array) -> Array:
        """The expected counts of the entries that have weights, if variables were independent."""
        raise NotImplementedError


class Settings(Struct):
    C: Array
    tol: Array
    max_steps: ArrayLike
    valid: Flag


class Fit(NamedTuple):
    linear: Array  # the last row is the intercept
    pairwise: Array
    value: Array
    gap: Array
    status: Array
    converged: Array
    num_steps: Array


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
        check_features(X, len(self.weights))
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
