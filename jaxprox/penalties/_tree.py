"""The hierarchical norm."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxprox import prox
from jaxprox._base import Flag, PyTree, as_reals, nonnegative
from jaxprox.penalties._base import Norm
from jaxprox.penalties._names import Named, by_name, by_position, index_of, order_of
from jaxprox.penalties._parameters import (
    as_one_array,
    one_number,
    real_vector,
    scalar,
    surely_positive,
    times,
    valid_weights,
)
from jaxprox.prox import Forest, check_nodes, node_norms, per_node, weighted


class TreeNorm(Norm):
    """`strength · Σ_i w_i ‖x restricted to the subtree of node i‖₂`.

    At a solution, a node is non-zero only if its ancestors are.

    Args:
        parents: Each node's parent, or -1 for a root. A node is an entry or a row of `x`.
        weights: One per node; 1 by default.

    >>> float(TreeNorm(1.0, [-1, 0])([3.0, 4.0]))
    9.0

    Reference: Tang, "Big Data Optimization in Machine Learning", chapter 3.
    """

    strength: ArrayLike
    parents: Any
    weights: Any = None
    _engine_name = "tree"

    def __post_init__(self) -> None:
        self._set(strength=as_reals(self.strength, "strength"))
        if not isinstance(self.parents, Forest | Named):
            forest, names = Forest.from_parents(self.parents), index_of(self.parents)
            self._set(parents=forest if names is None else Named(forest, names))
        self._set(weights=real_vector(self.weights, "weights"))
        self._valid()

    def __call__(self, x: PyTree) -> Array:
        array, forest = as_one_array(x)[0], self._forest
        strengths = self._strengths(array)
        norms = node_norms(forest, jnp.zeros_like(strengths), array).astype(strengths.dtype)
        return jnp.where(forest.valid, times(strengths, norms).sum(), jnp.nan)

    def prox(self, x: PyTree, step: ArrayLike = 1.0) -> PyTree:
        array, restore = as_one_array(x)
        t = weighted(scalar(step, array, "step"), self._strengths(array))
        return restore(prox.tree(array, t, self._forest))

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
        return surely_positive(self.strength, self.weights)

    def _valid(self) -> Flag:
        forest = self.parents.values if isinstance(self.parents, Named) else self.parents
        return nonnegative(self.strength, "strength") & valid_weights(self.weights) & forest.valid

    @property
    def _forest(self) -> Forest:
        return by_position(self.parents, "parents")

    def _strengths(self, x: Array) -> Array:
        strength, weights = scalar(self.strength, x), by_name(self.weights, None, "weights")
        weights = jnp.asarray(1.0 if weights is None else weights, strength.dtype)
        return weighted(strength, per_node(weights, self._forest, "weights"))
