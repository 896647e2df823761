"""The prox of the hierarchical norm."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxprox import _engine
from jaxprox._base import as_floats, by_rows, fori_loop
from jaxprox._engine import kernel
from jaxprox.prox._common import (
    as_threshold,
    in_units,
    safe_sqrt,
    shrink_factor,
    squared_modulus,
    unit_of,
    weighted,
)
from jaxprox.prox._forest import Forest


def tree(x: ArrayLike, t: ArrayLike, parents: Any, weights: ArrayLike | None = None) -> Array:
    """The prox of `t Σ_i w_i ‖x restricted to the subtree of node i‖₂`.

    Each subtree is shrunk once, children first, so a node that vanishes takes its descendants
    with it. The result is exact, and the compiled program does not grow with the depth. The engine
    takes time linear in the nodes. An accelerator takes one wide step for each level.

    Args:
        x: One entry per node, or one row per node.
        parents: Each node's parent, or -1 for a root. Any order, and any number of roots.
            If traced parents do not form a forest, the result is NaN.
        weights: One per node; 1 by default.

    >>> tree([0.3, 0.9, 0.8], 0.5, [-1, 0, 0]).round(5).tolist()
    [0.04275, 0.057, 0.04275]

    Reference: Tang, "Big Data Optimization in Machine Learning", chapter 3, Theorem 2.
    """
    x = as_floats(x)
    forest = parents if isinstance(parents, Forest) else Forest.from_parents(parents)
    t = as_threshold(t, x)
    if weights is not None:
        t = weighted(t, per_node(as_threshold(weights, x, "weights"), forest, "weights"))
    _check_nodes(x, forest)
    return _shrink_subtrees(x, per_node(t, forest, "t"), forest)


def per_node(values: Array, forest: Forest, name: str) -> Array:
    if values.shape not in ((), (forest.size,)):
        raise ValueError(f"{name} has shape {values.shape} but parents has {forest.size} nodes.")
    return jnp.broadcast_to(values, (forest.size,))


def node_squares(x: Array, forest: Forest) -> Array:
    _check_nodes(x, forest)
    return squared_modulus(x).sum(axis=tuple(range(1, x.ndim)))


def _check_nodes(x: Array, forest: Forest) -> None:
    if x.shape[:1] != (forest.size,):
        raise ValueError(
            f"parents has {forest.size} nodes but x has shape {x.shape}. "
            "Give one entry, or one row, per node."
        )


def _on_engine(x: Array, t: Array, forest: Forest) -> Array:
    parents = jnp.where(forest.valid, forest.parents, -1)  # which the engine refuses too
    return _engine.call("tree_prox", x, x, parents, t)


@kernel(_on_engine)
def _shrink_subtrees(x: Array, t: Array, forest: Forest) -> Array:
    unit = unit_of(x)
    squares = subtree_squares(forest, t / unit, node_squares(in_units(x, unit), forest))
    factors = shrink_factor(safe_sqrt(squares), t / unit)
    products = forest.pass_down(factors, jnp.where(forest.parents == forest.size, factors, 0))
    return by_rows(jnp.where(forest.valid, products, jnp.nan), x)


@jax.custom_jvp
def subtree_squares(forest: Forest, t: Array, squares: Array) -> Array:
    """The squared norm of each subtree once those below it have been shrunk."""
    return _by_levels(forest, jnp.broadcast_to(t, squares.shape), squares)


@kernel(lambda forest, *rest: _engine.call("subtree_squares", rest[1], forest.parents, rest))
def _by_levels(forest: Forest, t: Array, squares: Array) -> Array:
    def settle_one_more(_: Array, totals: Array) -> Array:
        return squares + forest.over_children(jnp.maximum(jnp.sqrt(totals) - t, 0) ** 2)

    return fori_loop(jnp.int32(1), forest.height(), settle_one_more, squares)


@subtree_squares.defjvp
def _subtree_squares_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (forest, t, squares), (_, d_t, d_squares) = primals, tangents
    totals = subtree_squares(forest, t, squares)
    norms = safe_sqrt(totals)
    factors = shrink_factor(norms, t)
    sources = d_squares - forest.over_children(2 * factors * norms * d_t)
    return totals, forest.sum_up(factors, sources)
