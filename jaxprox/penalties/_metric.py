"""A proximal gradient step in a diagonal metric, leaf by leaf."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox import prox
from jaxprox._base import PyTree
from jaxprox.penalties._base import Penalty
from jaxprox.penalties._bounded import Bounded
from jaxprox.penalties._concave import MCP, SCAD
from jaxprox.penalties._elementwise import L1, Box, ElasticNet, Zero
from jaxprox.penalties._group import GroupL2, SparseGroup
from jaxprox.penalties._parameters import as_one_array
from jaxprox.prox import scaled, weighted

WITH_METRIC = L1, ElasticNet, Box, Bounded, GroupL2, SparseGroup, MCP, SCAD, Zero


def step_in_metric(penalty: Penalty, x: PyTree, gradient: PyTree, steps: PyTree) -> PyTree:
    """`argmin_v ⟨gradient, v⟩ + ½ Σ |v − x|² / steps + penalty(v)`, for one of `WITH_METRIC`.

    A group takes its shortest step throughout, and a concave penalty is replaced by its tangent at
    `x`. Neither moves a fixed point.
    """
    if isinstance(penalty, GroupL2 | SparseGroup):
        return _group_step(penalty, x, gradient, steps)
    if isinstance(penalty, Bounded):
        return penalty.box.prox(step_in_metric(penalty.penalty, x, gradient, steps))
    moved = jax.tree.map(lambda a, g, step: a - scaled(g, step), x, gradient, steps)
    if isinstance(penalty, Box | Zero):
        return penalty.prox(moved)
    if isinstance(penalty, MCP | SCAD):
        penalty = L1(1.0, penalty._map(lambda folded, a: folded.slope(jnp.abs(a)), x))
    return _shrink_entries(penalty, moved, steps)


def _shrink_entries(penalty: Any, x: PyTree, steps: PyTree) -> PyTree:
    def shrink(a: Array, step: Array, strengths: tuple[Array, ...]) -> Array:
        thresholds = [weighted(step, strength) for strength in strengths]
        if isinstance(penalty, L1):
            return prox.l1(a, thresholds[0], nonnegative=penalty.nonnegative)
        return prox.elastic_net(a, *thresholds)

    return jax.tree.map(shrink, x, steps, penalty._map(lambda _, *strengths: strengths, x))


def _group_step(
    penalty: GroupL2 | SparseGroup, x: PyTree, gradient: PyTree, steps: PyTree
) -> PyTree:
    entries, groups = penalty._parts(x) if isinstance(penalty, SparseGroup) else (None, penalty)
    lengths, restore_steps, partition, strengths = groups._lined_up(steps)
    shortest = -partition.max(-lengths)
    shared = jnp.broadcast_to(partition.spread(shortest, lengths), lengths.shape)
    moved = step_in_metric(entries or Zero(), x, gradient, restore_steps(shared))
    array, restore = as_one_array(moved)
    thresholds = weighted(shortest, jnp.zeros_like(shortest) + strengths)  # sharded like the rows
    return restore(prox.group_l2(array, thresholds, partition))
