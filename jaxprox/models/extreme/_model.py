"""A fitted classifier of many labels."""

from typing import Any

from jax import Array
from jax.experimental.sparse import BCSR

from jaxprox._base import Struct, check_count, summary
from jaxprox._driver import describe_solves
from jaxprox.models._shared import as_rows
from jaxprox.models.extreme._best_labels import best_labels


class ExtremeModel(Struct):
    """The scores `X @ weights + intercept`, as a pytree.

    The fields from `value` on have an entry for each label after `ppd_sparse`, and are single
    numbers after `pd_sparse`.

    Attributes:
        weights: A BCSR matrix of features × labels.
        intercept: One number for each label.
        value: The objective.
        gap: The duality gap, an upper bound on `value − optimum`.
        status: A `Status`, as an integer array.
        converged: Whether `value` is within `tol` of the optimum, relatively.
        num_steps: The number of searches for new active variables.
    """

    weights: BCSR
    intercept: Array
    value: Array
    gap: Array
    status: Array
    converged: Array
    num_steps: Array

    def top_k(self, X: Any, k: int) -> tuple[Array, Array]:
        """`(scores, labels)` of each row's `k` best labels, or of all if there are fewer.

        The best come first. The engine scores only the labels that a row's features have weights
        for, and ranks the others by their intercepts. Under `jit`, `k` is static.
        """
        check_count("k", k)
        features, labels = self.weights.shape
        return best_labels(as_rows(X, features), self.weights, self.intercept, int(min(k, labels)))

    def __repr__(self) -> str:
        def describe() -> tuple[str, dict[str, str]]:
            features, labels = self.weights.shape
            return describe_solves(self, f"{self.weights.nse} of {features} × {labels}")

        return summary(self, describe)
