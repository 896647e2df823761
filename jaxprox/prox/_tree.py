"""The prox of the hierarchical norm."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.typing import ArrayLike

from jaxprox._checks import as_floats
from jaxprox._control import fori_loop
from jaxprox.linalg._forest import Forest, pass_rows_down, with_spare_slot
from jaxprox.linalg._kernel import by_rows, kernel, read, write
from jaxprox.prox._common import (
    as_threshold,
    in_units,
    safe_sqrt,
    scaled,
    shrink_factor,
    squared_modulus,
    unit_of,
    weighted,
)

_LANES = 32


def tree(x: ArrayLike, t: ArrayLike, parents: Any, weights: ArrayLike | None = None) -> Array:
    """The prox of `t Σ_i w_i ‖x restricted to the subtree of node i‖₂`.

    Each subtree is shrunk once, children first, so a node that vanishes takes its descendants
    with it. The result is exact, the time is linear in the nodes, and the compiled program does
    not grow with the depth.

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
    return _shrink_subtrees(x, per_node(t, forest, "t"), forest)


def per_node(values: Array, forest: Forest, name: str) -> Array:
    if values.shape not in ((), (forest.size,)):
        raise ValueError(f"{name} has shape {values.shape} but parents has {forest.size} nodes.")
    return jnp.broadcast_to(values, (forest.size,))


def node_squares(x: Array, forest: Forest) -> Array:
    if x.shape[:1] != (forest.size,):
        raise ValueError(
            f"parents has {forest.size} nodes but x has shape {x.shape}. "
            "Give one entry, or one row, per node."
        )
    return squared_modulus(x).sum(axis=tuple(range(1, x.ndim)))


def _shrink(x: Array, t: Array, forest: Forest) -> Array:
    unit = unit_of(x)
    squares = _subtree_squares(forest, node_squares(in_units(x, unit), forest), t / unit)
    factors = shrink_factor(safe_sqrt(squares), t / unit)
    products = forest.pass_down(factors, jnp.where(forest.parents == forest.size, factors, 0))
    return by_rows(jnp.where(forest.valid, products, jnp.nan), x)


_batchable = custom_vmap(_shrink)


@_batchable.def_vmap
def _in_lanes(size: int, batched: Any, x: Array, t: Array, forest: Forest) -> tuple[Array, bool]:
    """Vectors over one forest share each visit to a node, a few at a time to stay in the cache."""
    if size < _LANES or not batched[0] or x.ndim != 2 or any(jax.tree.leaves(batched[2])):
        axes = jax.tree.map(lambda own: 0 if own else None, tuple(batched))
        return jax.vmap(_shrink, axes)(x, t, forest), True
    roots = (forest.parents == forest.size)[:, None]

    def shrink_lanes(turn: Array, result: Array) -> Array:
        def cut(array: Array) -> Array:
            return lax.dynamic_slice_in_dim(array, turn * _LANES, _LANES)  # the last may overlap

        units = jax.vmap(unit_of)(cut(x))[None]
        limits = (cut(t).T if batched[1] else t[:, None]) / units
        squares = _accumulate(forest, squared_modulus(in_units(cut(x).T, units)), limits)
        factors = shrink_factor(jnp.sqrt(squares), limits)
        products = pass_rows_down(forest, factors, jnp.where(roots, factors, 0))
        shrunk = scaled(cut(x), jnp.where(forest.valid, products.T, jnp.nan))
        return lax.dynamic_update_slice_in_dim(result, shrunk, turn * _LANES, 0)

    return fori_loop(0, -(-size // _LANES), shrink_lanes, jnp.zeros_like(x)), True


@jax.custom_jvp
def _differentiable(x: Array, t: Array, forest: Forest) -> Array:
    return _batchable(x, t, forest)


_shrink_subtrees = jax.jit(_differentiable)


@_differentiable.defjvp
def _shrink_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return jax.jvp(lambda x, t: _shrink(x, t, primals[2]), primals[:2], tangents[:2])


@kernel
def _accumulate(forest: Forest, squares: Array, t: Array) -> Array:
    def visit(k: Array, squares: Array) -> Array:
        node = read(forest.order, k)
        parent = read(forest.parents, node)
        shrunk = jnp.maximum(jnp.sqrt(read(squares, node)) - read(t, node), 0)
        return write(squares, parent, read(squares, parent) + shrunk**2)

    return fori_loop(0, forest.size, visit, with_spare_slot(squares))[:-1]


@jax.custom_jvp
def _subtree_squares(forest: Forest, squares: Array, t: Array) -> Array:
    """The squared norm of each subtree once those below it have been shrunk."""
    return _accumulate(forest, squares, t)


@_subtree_squares.defjvp
def _subtree_squares_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (forest, squares, t), (_, d_squares, d_t) = primals, tangents
    totals = _subtree_squares(forest, squares, t)
    norms = safe_sqrt(totals)
    factors = shrink_factor(norms, t)
    sources = d_squares - forest.over_children(2 * factors * norms * d_t)
    return totals, forest.sum_up(factors, sources)
