"""Overlapping groups, made disjoint by giving each its own copy of its features."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxprox._base import Struct, as_floats, as_numbers, is_traced, refuse_categories, static
from jaxprox.linalg._convert import as_matrix
from jaxprox.linalg._matrix import Matrix
from jaxprox.linalg._operator import LinearOperator
from jaxprox.linalg._packing import is_jax_sparse, is_scipy_sparse


class Replication(Struct):
    """One copy of each feature for every group that holds it, with `x` the sum of its copies.

    A group penalty on the copies is the latent group lasso, `min Σ_g w_g ‖v_g‖₂` over all ways to
    write `x = Σ_g v_g`. Its support is a union of groups. It is not `Σ_g w_g ‖x_g‖₂`, whose zeros
    are such a union; for nested groups, that is `TreeNorm`.

    Args:
        groups: The feature numbers of each group. Every feature is in at least one.
        num_features: By default the largest feature number plus one.

    Attributes:
        groups: The group of each copy, to hand to a group penalty.
        features: The feature of each copy.

    >>> from jaxprox import losses, minimize, penalties
    >>> copies = Replication([[0, 1], [1, 2]])
    >>> loss = losses.Squared(copies.expand([[3.0, 4.0, 0.0]]), [6.0])
    >>> solution = minimize(loss, penalties.GroupL2(5.0, copies.groups))
    >>> copies.merge(solution.x).round(3).tolist()
    [0.6, 0.8, 0.0]

    References: Wright, "Optimization Algorithms in Machine Learning", part III; Jacob, Obozinski
    and Vert, "Group Lasso with Overlap and Graph Lasso".
    """

    groups: Any
    features: Any
    num_features: int = static()

    def __init__(self, groups: Iterable[Iterable[int]], num_features: int | None = None) -> None:
        features, labels = memberships(groups)
        last = int(features.max())
        if num_features is None:
            num_features = last + 1
        if not isinstance(num_features, Integral) or last >= num_features:
            raise ValueError(f"groups names feature {last}, but num_features is {num_features}.")
        used = np.unique(features)
        if used.size < num_features:
            first = np.count_nonzero(used == np.arange(used.size))
            raise ValueError(
                f"Feature {first} is in no group, which would force it to zero. Give it a group of "
                "its own, with weight 0 to leave it unpenalised."
            )
        self._set(groups=labels, features=features, num_features=int(num_features))

    def expand(self, X: Any) -> Any:
        """`X` with a column per copy. Sparse and matrix-free input stays so."""
        refuse_categories(X)
        if isinstance(X, Matrix) or is_jax_sparse(X) or (is_scipy_sparse(X) and is_traced(self)):
            X = as_matrix(X)
        elif hasattr(X, "sparse"):
            X = X.sparse.to_coo()
        elif not is_scipy_sparse(X):
            X = as_floats(X, "X") if is_traced(self) else as_numbers(X, "X")
        if X.shape[1:] != (self.num_features,):
            raise ValueError(f"X has shape {X.shape}, but there are {self.num_features} features.")
        if isinstance(X, Matrix):
            shape, args = (X.shape[0], self.features.size), (X, self)
            return LinearOperator(_forward, shape, rmatvec=_backward, args=args, dtype=X.dtype)
        return (X.tocsc() if is_scipy_sparse(X) else X)[:, self.features]

    def merge(self, copies: Any) -> Array:
        """The coefficients of the features, from those of the copies along the first axis."""
        copies = as_floats(copies, "copies")
        if copies.shape[:1] != self.features.shape:
            raise ValueError(f"copies needs {self.features.size} rows, not shape {copies.shape}.")
        return jax.ops.segment_sum(copies, self.features, self.num_features)


def memberships(groups: Iterable[Iterable[int]]) -> tuple[np.ndarray, np.ndarray]:
    """The members of all groups in one vector, and the number of each one's group."""
    if is_traced(groups):
        raise TypeError("groups sets the size of the problem, so it cannot be traced.")
    if not (members := [_members(group) for group in groups]):
        raise ValueError("groups must hold at least one group.")
    return np.concatenate(members), np.repeat(np.arange(len(members)), list(map(len, members)))


def _members(group: Any) -> np.ndarray:
    members = np.array(list(group) if np.iterable(group) else [])
    if members.ndim != 1 or members.dtype.kind not in "iu" or members.min() < 0:
        raise ValueError(f"Each group must list feature numbers from 0, but one is {group!r}.")
    return np.unique(members).astype(np.int64)


def _forward(v: Array, X: Matrix, copies: Replication) -> Array:
    return X.matvec(copies.merge(v))


def _backward(r: Array, X: Matrix, copies: Replication) -> Array:
    return X.rmatvec(r)[copies.features]
