"""A tree of labels on the host, and metrics that give credit for a near miss in it."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from jaxprox._base import is_traced
from jaxprox.models._shared import label_matrix
from jaxprox.penalties import as_graph
from jaxprox.prox import Forest


def as_parents(parents: Any) -> np.ndarray:
    """The parent of each label, checked to form a forest."""
    if is_traced(parents):
        raise TypeError("parents must be concrete. Fit outside jit, vmap and grad.")
    if np.size(parents) == 0:
        raise ValueError("parents is empty. Give the parent of each label, or -1 for a root.")
    Forest.from_parents(parents)
    return np.array(parents, np.int32)


def as_taxonomy(parents: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """A forest, and if a label has several parents, all pairs of a label and an ancestor.

    In the forest such a label keeps the parent that has the most ancestors.
    """
    if is_traced(parents) or not len(parents):
        return as_parents(parents), None  # which refuses them
    if isinstance(graph := as_graph(parents), Forest):
        return np.where(graph.parents < graph.size, graph.parents, -1).astype(np.int32), None
    pairs = np.stack([graph.indices, graph.groups.labels])  # type: ignore[list-item]
    labels, ancestors = pairs[:, pairs[0] != pairs[1]]
    order, forest = np.argsort(np.bincount(pairs[0])[ancestors]), np.full(graph.size, -1, np.int32)
    forest[labels[order]] = ancestors[order]
    return forest, np.stack([labels, ancestors])


def closed_upward(Y: csr_array, parents: np.ndarray, ancestry: Any = None) -> csr_array:
    """Each row's labels and all their ancestors."""
    if ancestry is not None:
        shape, pairs = (parents.size, parents.size), tuple(np.asarray(ancestry))
        return Y + Y @ csr_array((np.ones(len(pairs[0]), bool), pairs), shape)
    (children,), size = np.nonzero(parents >= 0), parents.size
    jump = csr_array((np.ones(children.size, bool), (children, parents[children])), (size, size))
    while jump.nnz:  # each turn doubles the generations covered
        Y, jump = Y + Y @ jump, jump @ jump
    return Y


def sibling_sets(parents: np.ndarray) -> list[np.ndarray]:
    """The roots, and the children of each node that has some."""
    order = np.argsort(parents, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(parents[order])) + 1)


def precision_recall_f1(y: Any, predicted: Any, parents: Any) -> tuple[float, float, float]:
    """`Σ |T_i ∩ P_i| / Σ |P_i|`, `Σ |T_i ∩ P_i| / Σ |T_i|`, and their harmonic mean.

    `T_i` holds the true labels of row `i` and `P_i` the predicted ones, with all their ancestors.
    A ratio of two zeros counts as zero.

    Args:
        y: One node a row, or 0/1 indicators of rows × nodes, dense or sparse. So is `predicted`.
        parents: Each node's parent, or -1 for a root; or a list of its parents.

    >>> precision_recall_f1([2], [3], parents=[-1, -1, 1, 1])
    (0.5, 0.5, 0.5)

    Reference: Kiritchenko, Matwin, Nock and Famili, "Learning and Evaluation in the Presence of
    Class Hierarchies: Application to Text Categorization".
    """
    (parents, ancestry), n = as_taxonomy(parents), np.shape(y)[0] if np.ndim(y) else 0
    true, found = (
        closed_upward(label_matrix(Y, n, parents.size), parents, ancestry) for Y in (y, predicted)
    )
    hits, sizes = true.multiply(found).nnz, (found.nnz, true.nnz, (found.nnz + true.nnz) / 2)
    precision, recall, f1 = (hits / size if size else 0.0 for size in sizes)
    return precision, recall, f1
