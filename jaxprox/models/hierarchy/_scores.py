"""Precision and recall that give credit for a near miss in the tree."""

from typing import Any

import numpy as np

from jaxprox.models._shared import label_matrix
from jaxprox.models.hierarchy._taxonomy import as_parents, closed_upward


def precision_recall_f1(y: Any, predicted: Any, parents: Any) -> tuple[float, float, float]:
    """`Σ |T_i ∩ P_i| / Σ |P_i|`, `Σ |T_i ∩ P_i| / Σ |T_i|`, and their harmonic mean.

    `T_i` holds the true labels of row `i` and `P_i` the predicted ones, with all their ancestors.
    A ratio of two zeros counts as zero.

    Args:
        y: One node a row, or 0/1 indicators of rows × nodes, dense or sparse. So is `predicted`.
        parents: Each node's parent, or -1 for a root.

    >>> precision_recall_f1([2], [3], parents=[-1, -1, 1, 1])
    (0.5, 0.5, 0.5)

    Reference: Kiritchenko, Matwin, Nock and Famili, "Learning and Evaluation in the Presence of
    Class Hierarchies: Application to Text Categorization".
    """
    parents, n = as_parents(parents), np.shape(y)[0] if np.ndim(y) else 0
    true, found = (closed_upward(label_matrix(Y, n, parents.size), parents) for Y in (y, predicted))
    shared, sizes = true.multiply(found).nnz, (found.nnz, true.nnz, (found.nnz + true.nnz) / 2)
    precision, recall, f1 = (shared / size if size else 0.0 for size in sizes)
    return precision, recall, f1
