"""The prox of the hierarchical norm."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxprox._base import as_floats, by_rows, fori_loop
from jaxprox._engine import call, kernel
from jaxprox.prox._common import as_threshold, in_units, shrink_factor, weighted, widened
from jaxprox.prox._forest import Forest
from jaxprox.prox._partition import Partition
from jaxprox.prox._segments import segment_norms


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
    check_nodes(x, forest)
    return _shrink_subtrees(x, per_node(t, forest, "t"), forest)


def per_node(values: Array, forest: Forest, name: str) -> Array:
    if values.shape not in ((), (forest.size,)):
        raise ValueError(f"{name} has shape {values.shape} but parents has {forest.size} nodes.")
    return jnp.broadcast_to(values, (forest.size,))


def node_norms(forest: Forest, t: Array, x: Array) -> Array:
    """`subtree_norms` of an `x` that has one entry or one row for each node."""
    check_nodes(x, forest)
    return _norms(forest, widened(t), widened(x).reshape(len(x), math.prod(x.shape[1:])))


def check_nodes(x: Array, forest: Forest) -> None:
    if x.shape[:1] != (forest.size,):
        raise ValueError(
            f"parents has {forest.size} nodes but x has shape {x.shape}. "
            "Give one entry, or one row, per node."
        )


def _on_engine(x: Array, t: Array, forest: Forest) -> Array:
    parents = jnp.where(forest.valid, forest.parents, -1)  # which the engine refuses too
    return call("tree_prox", x=x, t=t, parents=parents)


@kernel(_on_engine)
def _shrink_subtrees(x: Array, t: Array, forest: Forest) -> Array:
    t = widened(t)
    factors = shrink_factor(node_norms(forest, t, x), t)
    products = forest.pass_down(factors, jnp.where(forest.parents == forest.size, factors, 0))
    return by_rows(jnp.where(forest.valid, products, jnp.nan), x)


def subtree_norms(forest: Forest, t: Array, entries: Array) -> Array:
    """The norm of each subtree once those below it have been shrunk by `t`, for each column."""
    return _norms(forest, t, entries[..., None])


@jax.custom_jvp
def _norms(forest: Forest, t: Array, x: Array) -> Array:
    """The last axis of `x` holds a node's own entries."""
    if x.shape[-1] == 1 and not jnp.iscomplexobj(x):
        own = x[..., 0]
    else:
        rows = math.prod(x.shape[:-1])
        own = Partition(None, rows).norms(x.reshape(rows, x.shape[-1])).reshape(x.shape[:-1])
    return _by_levels(forest, jnp.broadcast_to(t, own.shape), own)


@kernel(lambda forest, t, x: call("subtree_norms", parents=forest.parents, t=t, entries=x))
def _by_levels(forest: Forest, t: Array, entries: Array) -> Array:
    order = jnp.argsort(forest.parents)

    def settle_one_more(_: Array, norms: Array) -> Array:
        shrunk = jnp.maximum(norms - t, 0)
        below = segment_norms(shrunk, forest.parents, forest.size, short=forest.short, order=order)
        return jnp.hypot(entries, below)

    return fori_loop(jnp.int32(1), forest.height(), settle_one_more, jnp.abs(entries))


@_norms.defjvp
def _norms_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Differentiate half the squared norms, which are smooth at zero, scaled against overflow."""
    (forest, t, x), (_, d_t, d_x) = primals, tangents
    norms = _norms(forest, t, x)
    units = jnp.where(norms == 0, 1, lax.stop_gradient(norms))
    above, factors = forest.at_parents(units), shrink_factor(norms, t)
    passes = (factors != 0) & (above > 0)
    gains = factors * (jnp.where(passes, units, 0) / jnp.where(passes, above, 1))
    relative = jnp.where(norms == 0, 0, norms / units)
    sources = (in_units(x, units[..., None]).conj() * d_x).real.sum(axis=-1)
    sources -= forest.over_children(gains * relative * d_t)
    d_norms = forest.sum_up(gains, sources) / jnp.where(norms == 0, 1, relative)
    return norms, jnp.where(norms == 0, 0, d_norms)
