"""How good each row's first few labels are."""

from typing import Any

import numpy as np

from jaxprox._base import check_count, require
from jaxprox.models._shared import label_matrix


def precision_at_k(Y: Any, labels: Any, k: int | None = None) -> float:
    """The fraction of true labels among each row's first `k` predictions, averaged over the rows.

    A row without labels counts as zero, as in the Extreme Classification Repository.

    Args:
        Y: The true labels, as 0/1 indicators, dense or sparse, or as one class a row. It may
            lack the last labels.
        labels: The predictions of `top_k`, the best first.
        k: By default all that `labels` holds. It may exceed the number of labels.

    >>> precision_at_k([[1, 0, 1], [0, 1, 0]], [[0, 2], [0, 1]])
    0.75

    Reference: Yan, "Sublinear-Time Learning and Inference for High-Dimensional Models", §2.2.3.
    """
    hits, _, _, k = _hits(Y, labels, k)
    return float(hits.sum() / (k * len(hits)))


def ndcg_at_k(Y: Any, labels: Any, k: int | None = None) -> float:
    """`Σ_r hit_r / log₂(r + 1)` over the ranks `r ≤ k`, as a fraction of its best possible value.

    It is averaged over the rows, and a row without labels counts as zero. The arguments are those
    of `precision_at_k`.

    >>> round(ndcg_at_k([[1, 0, 0]], [[2, 0]]), 4)
    0.6309

    Reference: Järvelin and Kekäläinen, "Cumulated Gain-Based Evaluation of IR Techniques".
    """
    hits, _, truth, k = _hits(Y, labels, k)
    gains = 1 / np.log2(np.arange(min(k, truth.shape[1]) + hits.shape[1]) + 2)
    best = np.cumsum(gains)[np.clip(np.diff(truth.indptr), 1, k) - 1]
    return float(np.mean(hits @ gains[: hits.shape[1]] / best))


def psp_at_k(
    Y: Any, labels: Any, k: int | None = None, *, Y_train: Any, A: float = 0.55, B: float = 1.5
) -> float:
    """Propensity-scored precision, in which a rare label counts for more than a common one.

    A hit on a label that `n_l` of the `n` training rows have counts `1 + C (n_l + B)^−A`, for
    `C = (log n − 1) (B + 1)^A`. The sum is divided by that of the best possible predictions, as in
    the Extreme Classification Repository. The other arguments are those of `precision_at_k`.

    Args:
        Y_train: The labels of the training rows, in the form of `Y`.
        A: With `B`, how the chance that a label was recorded grows with its frequency.

    >>> round(psp_at_k([[1, 1]], [[0]], Y_train=[0] * 99 + [1]), 4)
    0.3198

    Reference: Jain, Prabhu and Varma, "Extreme Multi-label Loss Functions for Recommendation,
    Tagging, Ranking & Other Missing Label Applications".
    """
    hits, labels, truth, k = _hits(Y, labels, k)
    training = label_matrix(Y_train, np.shape(Y_train)[0] if np.ndim(Y_train) else 0)
    require(training.shape[0] >= 3, "Y_train needs at least 3 rows.")
    require(A >= 0 and B > 0, "A must be at least 0, and B above 0.")
    counts = np.bincount(training.indices, minlength=truth.shape[1])
    worth = 1 + (np.log(training.shape[0]) - 1) * ((B + 1) / (counts + B)) ** A
    rows, of_truth = truth.tocoo().row, worth[truth.indices]
    best = of_truth[np.lexsort((-of_truth, rows))][np.arange(truth.nnz) - truth.indptr[rows] < k]
    return float(worth[labels][hits].sum() / best.sum()) if truth.nnz else 0.0


def _hits(Y: Any, labels: Any, k: int | None) -> tuple[np.ndarray, np.ndarray, Any, int]:
    """Which of the first `k` predictions are true and new; those predictions, `Y` and `k`."""
    if isinstance(labels, tuple) and labels and np.ndim(labels[0]) == 2:
        raise TypeError("Pass only the labels, the second result of top_k.")
    labels = np.asarray(labels)
    if labels.ndim != 2 or labels.size == 0 or labels.dtype.kind not in "iu":
        raise ValueError(
            f"labels must be integers of shape (rows, k), not {labels.dtype} of shape "
            f"{labels.shape}."
        )
    truth = label_matrix(Y, len(labels))
    require(labels >= 0, "labels must be columns of Y, numbered from 0.")
    k = labels.shape[1] if k is None else k
    check_count("k", k)
    if labels.shape[1] < min(k, truth.shape[1]):
        raise ValueError(f"labels has only {labels.shape[1]} columns. Call top_k with k = {k}.")
    truth.resize(len(labels), max(truth.shape[1], int(labels.max()) + 1))
    labels = labels[:, :k].astype(np.int64)
    keys = np.arange(len(labels))[:, None] * truth.shape[1] + labels
    true_keys = truth.tocoo().row.astype(np.int64) * truth.shape[1] + truth.indices
    first = np.zeros(keys.shape, bool)
    first.flat[np.unique(keys, return_index=True)[1]] = True
    return first & np.isin(keys, true_keys), labels, truth, k
