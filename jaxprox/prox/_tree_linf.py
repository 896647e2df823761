"""The hierarchical norm with the largest size of each subtree."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxprox._base import fori_loop, scan
from jaxprox.prox._forest import Forest
from jaxprox.prox._group import group_linf
from jaxprox.prox._partition import Partition
from jaxprox.prox._tree import check_nodes


def tree_linf(x: Array, t: Array, forest: Forest) -> Array:
    """The prox of `Σ_i t_i ‖x restricted to the subtree of node i‖∞`, children first.

    Reference: Jenatton, Mairal, Obozinski and Bach, "Proximal Methods for Hierarchical Sparse
    Coding".
    """
    check_nodes(x, forest)

    def cut(x: Array, subtrees: Partition, level: Array) -> Array:
        return group_linf(x, jnp.where(level, t, 0), subtrees)

    return jnp.where(forest.valid, _by_levels(cut, x, forest), jnp.nan)


def subtree_maxima(forest: Forest, x: Array) -> Array:
    check_nodes(x, forest)

    def note(maxima: Array, subtrees: Partition, level: Array) -> Array:
        return jnp.where(level, subtrees.max(jnp.abs(x)), maxima)

    return _by_levels(note, jnp.zeros(forest.size, jnp.finfo(x.dtype).dtype), forest)


def _by_levels(
    update: Callable[[Array, Partition, Array], Array], start: Array, forest: Forest
) -> Array:
    """From the deepest level up, with the mask of its nodes, whose subtrees are disjoint groups."""
    ones = jnp.ones(forest.size, jnp.float32)
    depths, parents = forest.pass_down(ones, ones), jnp.asarray(forest.parents)

    def advance(k: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (found, tops), level = carry, depths == depths.max() - k.astype(depths.dtype)
        found = update(found, Partition(tops, forest.size), level)
        return found, jnp.where(level[tops] & (parents[tops] < forest.size), parents[tops], tops)

    first = start, jnp.arange(forest.size, dtype=jnp.int32)
    if forest.levels is None:
        return fori_loop(jnp.int32(0), forest.height(), advance, first)[0]
    turns = jnp.arange(forest.levels, dtype=jnp.int32)  # of a known number, for `grad`
    return scan(lambda carry, k: (advance(k, carry), None), first, turns)[0][0]
