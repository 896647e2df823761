"""The hierarchical norm."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxprox import prox
from jaxprox._base import Flag, PyTree, as_reals, nonnegative
from jaxprox.penalties._base import Norm
from jaxprox.penalties._parameters import as_one_array, scalar, times, valid_weights
from jaxprox.prox import Forest, node_entries, per_node, subtree_norms, weighted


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

    def __post_init__(self) -> None:
        self._set(strength=as_reals(self.strength, "strength"))
        if not isinstance(self.parents, Forest):
            self._set(parents=Forest.from_parents(self.parents))
        if self.weights is not None:
            self._set(weights=as_reals(self.weights, "weights"))
        self._valid()

    def __call__(self, x: PyTree) -> Array:
        array, _ = as_one_array(x)
        entries = node_entries(array, self.parents)
        norms = subtree_norms(self.parents, jnp.zeros_like(entries), entries)
        norms = norms.astype(jnp.finfo(array.dtype).dtype)
        return jnp.where(self.parents.valid, times(self._strengths(array), norms).sum(), jnp.nan)

    def prox(self, x: PyTree, step: ArrayLike = 1.0) -> PyTree:
        array, restore = as_one_array(x)
        t = weighted(scalar(step, array, "step"), self._strengths(array))
        return restore(prox.tree(array, t, self.parents))

    def _valid(self) -> Flag:
        valid = nonnegative(self.strength, "strength") & valid_weights(self.weights)
        return valid & self.parents.valid

    def _strengths(self, x: Array) -> Array:
        strength = scalar(self.strength, x)
        weights = jnp.asarray(1.0 if self.weights is None else self.weights, strength.dtype)
        return weighted(strength, per_node(weights, self.parents, "weights"))
