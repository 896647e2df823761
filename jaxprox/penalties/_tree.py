"""The hierarchical norm."""

from dataclasses import KW_ONLY
from typing import Any, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.typing import ArrayLike

from jaxprox import prox
from jaxprox._base import Flag, PyTree, as_reals, check_choice, is_traced, nonnegative, static
from jaxprox.penalties._base import Norm
from jaxprox.penalties._names import Named, by_name, by_position, index_of, order_of
from jaxprox.penalties._overlapping import Copies
from jaxprox.penalties._parameters import (
    as_one_array,
    float_tree,
    one_number,
    real_vector,
    scalar,
    surely_positive,
    times,
    valid_weights,
)
from jaxprox.penalties._split import Split, no_prox
from jaxprox.prox import (
    Forest,
    check_nodes,
    node_norms,
    per_node,
    subtree_maxima,
    tree_linf,
    weighted,
)

_MOST_PAIRS = 2**26  # of a node and a descendant, in a graph that is no tree


class TreeNorm(Norm):
    """`strength · Σ_i w_i ‖x restricted to the subtree of node i‖`.

    At a solution, a node is non-zero only if its ancestors are. If some node has several parents,
    a subtree is all that descends from a node, and `PrimalDual` solves with it.

    Args:
        parents: Each node's parent, or -1 for a root. A node is an entry or a row of `x`. For a
            directed acyclic graph, a list of parents for each node, which is empty for a root.
        weights: One per node; 1 by default.
        norm: That of each subtree, Euclidean or the largest size.

    >>> float(TreeNorm(1.0, [-1, 0])([3.0, 4.0]))
    9.0

    References: Tang, "Big Data Optimization in Machine Learning", chapter 3; Jenatton, Mairal,
    Obozinski and Bach, "Proximal Methods for Hierarchical Sparse Coding".
    """

    strength: ArrayLike
    parents: Any
    weights: Any = None
    _: KW_ONLY
    norm: Literal["l2", "linf"] = static(default="l2")

    def __post_init__(self) -> None:
        self._set(strength=as_reals(self.strength, "strength"))
        check_choice("norm", self.norm, "l2", "linf")
        if not isinstance(self.parents, Forest | Copies | Named):
            forest, names = as_graph(self.parents), index_of(self.parents)
            if self.norm == "linf" and isinstance(forest, Forest):
                forest = forest.with_levels()
            self._set(parents=forest if names is None else Named(forest, names))
        self._set(weights=real_vector(self.weights, "weights"))
        self._valid()

    def __call__(self, x: PyTree) -> Array:
        if self._is_dag:
            return self._split(x := float_tree(x)).value(x)
        array, forest = as_one_array(x)[0], self._forest
        strengths = self._strengths(array)
        if self.norm == "l2":
            norms = node_norms(forest, jnp.zeros_like(strengths), array)
        else:
            norms = subtree_maxima(forest, array)
        return jnp.where(
            forest.valid, times(strengths, norms.astype(strengths.dtype)).sum(), jnp.nan
        )

    def prox(self, x: PyTree, step: ArrayLike = 1.0) -> PyTree:
        if self._is_dag:
            raise no_prox(self)
        array, restore = as_one_array(x)
        t = weighted(scalar(step, array, "step"), self._strengths(array))
        return restore((prox.tree if self.norm == "l2" else tree_linf)(array, t, self._forest))

    def _split(self, x: PyTree) -> Split:
        if not self._is_dag:
            return Split(self)
        copies, weights = (
            by_position(self.parents, "parents"),
            by_name(self.weights, None, "weights"),
        )
        check_nodes(jax.eval_shape(lambda x: as_one_array(x)[0], x), copies)
        return copies.split(self.norm, self.strength, weights)

    @property
    def _is_dag(self) -> bool:
        return isinstance(getattr(self.parents, "values", self.parents), Copies)

    @property
    def _engine_name(self) -> str | None:  # type: ignore[override]
        return "tree" if self.norm == "l2" and not self._is_dag else None

    @property
    def _summand(self) -> str | None:  # type: ignore[override]
        return None if self._is_dag else "groups"

    @property
    def _ties_entries(self) -> bool:  # type: ignore[override]
        return self.norm == "linf"

    def _for_columns(self, names: tuple[Any, ...]) -> Self:
        parents = self.parents
        if isinstance(parents, Named):
            if (np.diff(order_of(parents.names, names, "parents")) < 0).any():
                raise ValueError(
                    "parents holds positions, so it must be in the order of the columns of X."
                )
            parents = parents.values
        return self._replace(parents=parents, weights=by_name(self.weights, names, "weights"))

    def _engine_parameters(self, x: Array) -> dict[str, Any]:
        forest, weights = self._forest, by_name(self.weights, None, "weights")
        check_nodes(x, forest)
        if weights is not None:
            per_node(weights, forest, "weights")
        strength = one_number(self.strength)
        return {"strength": strength, "labels": forest.parents, "group_weights": weights}

    def _is_coercive(self) -> bool:
        return not self._is_dag and surely_positive(self.strength, self.weights)

    def _valid(self) -> Flag:
        forest = self.parents.values if isinstance(self.parents, Named) else self.parents
        valid = nonnegative(self.strength, "strength") & valid_weights(self.weights)
        return valid & (self._is_dag or forest.valid)

    @property
    def _forest(self) -> Forest:
        return by_position(self.parents, "parents")

    def _strengths(self, x: Array) -> Array:
        strength, weights = scalar(self.strength, x), by_name(self.weights, None, "weights")
        weights = jnp.asarray(1.0 if weights is None else weights, strength.dtype)
        return weighted(strength, per_node(weights, self._forest, "weights"))


def as_graph(parents: Any) -> Forest | Copies:
    """A forest, or else the descendants of each node."""
    plain = getattr(parents, "ndim", 0) == 1 and parents.dtype != object
    if plain or is_traced(parents) or not (np.iterable(parents) and any(map(np.iterable, parents))):
        return Forest.from_parents(parents)
    lists = [np.array(list(own) if np.iterable(own) else [own]) for own in parents]
    if any(own.size and (own.ndim > 1 or own.dtype.kind not in "iu") for own in lists):
        raise TypeError("parents must hold an integer, or a list of integers, for each node.")
    lists, size = [np.unique(own[own != -1]).astype(int) for own in lists], len(lists)
    if max(map(len, lists)) < 2:
        return Forest.from_parents([own[0] if own.size else -1 for own in lists])
    edges = np.concatenate(lists), np.repeat(np.arange(size), list(map(len, lists)))
    if edges[0].min() < 0 or edges[0].max() >= size:
        raise ValueError(f"parents must lie between -1 (a root) and {size - 1}, the last node.")
    children = scipy.sparse.csr_array((np.ones(len(edges[0]), bool), edges), (size, size))
    components = scipy.sparse.csgraph.connected_components(children, connection="strong")[0]
    if components < size or children.diagonal().any():
        raise ValueError("parents has a cycle. Every node must lead to a root.")
    below = newest = scipy.sparse.eye_array(size, dtype=bool, format="csr")
    while newest.nnz:
        newest = (newest @ children) > below
        if (below := below + newest).nnz > _MOST_PAIRS:
            raise ValueError(f"parents gives the nodes more than {_MOST_PAIRS} descendants in all.")
    pairs = below.tocoo()
    return Copies.of(pairs.col, pairs.row)
