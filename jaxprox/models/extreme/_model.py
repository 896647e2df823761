"""A fitted classifier of many labels, and its precision."""

from functools import partial
from typing import Any

import jax
import numpy as np
import scipy.sparse
from jax import Array
from jax.experimental.sparse import BCSR

from jaxprox._base import Struct, check_count, summary
from jaxprox._driver import describe_solves
from jaxprox.models._shared import Rows, as_rows, label_matrix, map_products
from jaxprox.models.extreme._select import top_k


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

        The best come first. Only a few rows are scored at a time. Under `jit`, `k` is static.
        """
        check_count("k", k)
        features, labels = self.weights.shape
        return _top_k(as_rows(X, features), self.weights, self.intercept, int(min(k, labels)))

    def __repr__(self) -> str:
        def describe() -> tuple[str, dict[str, str]]:
            features, labels = self.weights.shape
            return describe_solves(self, f"{self.weights.nse} of {features} × {labels}")

        return summary(self, describe)


@partial(jax.jit, static_argnums=3)
def _top_k(rows: Rows, weights: BCSR, intercept: Array, k: int) -> tuple[Array, Array]:
    return map_products(partial(top_k, k=k), rows, weights, intercept)


def precision_at_k(Y: Any, labels: Any, k: int | None = None) -> float:
    """The share of true labels among each row's first `k` predictions, averaged over the rows.

    A row without labels counts as zero, as in the Extreme Classification Repository.

    Args:
        Y: The true labels, as 0/1 indicators, dense or sparse, or as one class a row.
        labels: The predictions of `top_k`, the best first.
        k: By default all that `labels` holds. It may exceed the number of labels.

    >>> precision_at_k([[1, 0, 1], [0, 1, 0]], [[0, 2], [0, 1]])
    0.75

    Reference: Yan, "Sublinear-Time Learning and Inference for High-Dimensional Models", §2.2.3.
    """
    if isinstance(labels, tuple) and labels and np.ndim(labels[0]) == 2:
        raise TypeError("Pass only the labels, the second result of top_k.")
    labels = np.asarray(labels)
    if labels.ndim != 2 or labels.size == 0 or labels.dtype.kind not in "iu":
        raise ValueError(
            f"labels must be integers of shape (rows, k), not {labels.dtype} of shape "
            f"{labels.shape}."
        )
    truth = label_matrix(Y, len(labels))
    if labels.min() < 0 or (np.ndim(Y) == 2 and labels.max() >= truth.shape[1]):
        raise ValueError(f"labels must be columns of Y, from 0 to {truth.shape[1] - 1}.")
    k = labels.shape[1] if k is None else k
    check_count("k", k)
    if labels.shape[1] < min(k, truth.shape[1]):
        raise ValueError(f"labels has only {labels.shape[1]} columns. Call top_k with k = {k}.")
    truth.resize(len(labels), max(truth.shape[1], int(labels.max()) + 1))
    rows = np.indices(labels[:, :k].shape)[0].ravel()
    predicted = scipy.sparse.csr_array(
        (np.ones(rows.size, bool), (rows, labels[:, :k].ravel())), truth.shape
    )
    return float(predicted.multiply(truth).count_nonzero() / (k * len(labels)))
