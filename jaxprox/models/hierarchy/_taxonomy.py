"""A tree of labels, on the host."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from jaxprox._base import is_traced
from jaxprox.prox import Forest


def as_parents(parents: Any) -> np.ndarray:
    """The parent of each label, checked to form a forest."""
    if is_traced(parents):
        raise TypeError("parents must be concrete. Fit outside jit, vmap and grad.")
    if np.size(parents) == 0:
        raise ValueError("parents is empty. Give the parent of each label, or -1 for a root.")
    Forest.from_parents(parents)
    return np.array(parents, np.int32)


def closed_upward(Y: csr_array, parents: np.ndarray) -> csr_array:
    """Each row's labels and all their ancestors."""
    (children,), size = np.nonzero(parents >= 0), parents.size
    jump = csr_array((np.ones(children.size, bool), (children, parents[children])), (size, size))
    while jump.nnz:  # each turn doubles the generations covered
        Y, jump = Y + Y @ jump, jump @ jump
    return Y


def sibling_sets(parents: np.ndarray) -> list[np.ndarray]:
    """The roots, and the children of each node that has some."""
    order = np.argsort(parents, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(parents[order])) + 1)
