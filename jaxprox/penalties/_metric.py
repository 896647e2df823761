"""A proximal gradient step in a diagonal metric, leaf by leaf."""

from collections.abc import Callable
from typing import Any, NamedTuple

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
from jaxprox.prox import Partition, safe_sqrt, scaled, shrink_factor, squared_modulus, weighted

_WITH_METRIC = L1, ElasticNet, Box, GroupL2, SparseGroup, MCP, SCAD, Zero


class Metric(NamedTuple):
    """The gradient is `gain · mean`. The step `step_of(moment)` falls as the moment grows."""

    gain: Array
    step_of: Callable[[Array], Array]


def has_metric(penalty: Penalty) -> bool:
    return isinstance(penalty.penalty if isinstance(penalty, Bounded) else penalty, _WITH_METRIC)


def step_in_metric(
    metric: Metric, penalty: Penalty, x: PyTree, mean: PyTree, moments: PyTree
) -> PyTree:
    """`argmin_v ⟨gradient, v⟩ + ½ Σ |v − x|² / steps + penalty(v)`, if the penalty `has_metric`.

    A group takes its shortest step throughout, and a concave penalty is replaced by its tangent at
    `x`. Neither moves a fixed point.
    """
    bounded = penalty if isinstance(penalty, Bounded) else None
    penalty = penalty if bounded is None else bounded.penalty
    if isinstance(penalty, GroupL2 | SparseGroup):
        return _group_step(metric, penalty, bounded, x, mean, moments)
    moved = _entry_step(penalty, x, mean, metric.gain, jax.tree.map(metric.step_of, moments))
    return moved if bounded is None else bounded.box.prox(moved)


def _entry_step(penalty: Penalty, x: PyTree, mean: PyTree, gain: Array, steps: PyTree) -> PyTree:
    moved = jax.tree.map(lambda a, m, step: a - scaled(m, scaled(step, gain)), x, mean, steps)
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
    metric: Metric,
    penalty: GroupL2 | SparseGroup,
    bounded: Bounded | None,
    x: PyTree,
    mean: PyTree,
    moments: PyTree,
) -> PyTree:
    entries, groups = penalty._parts(x) if isinstance(penalty, SparseGroup) else (Zero(), penalty)
    moments, restore_steps, partition, strengths = groups._lined_up(moments)
    shortest = metric.step_of(partition.max(moments))
    shared = jnp.broadcast_to(partition.spread(shortest, moments), moments.shape)
    moved = _entry_step(entries, x, mean, metric.gain, restore_steps(shared))
    thresholds = weighted(shortest, jnp.zeros_like(shortest) + strengths)  # sharded like the rows
    if bounded is not None and bounded._needs_search:
        return bounded._shrink_groups(moved, thresholds, partition)
    array, restore = as_one_array(moved if bounded is None else bounded.box.prox(moved))
    if (
        isinstance(penalty, GroupL2)
        and bounded is None
        and array.ndim > 1
        and partition.labels is None
    ):
        squares = _squares_after_step(
            partition, as_one_array(x)[0], as_one_array(mean)[0], scaled(shortest, metric.gain)
        )
    else:  # `prox.group_l2` would take a further pass, to guard squares that no parameter overflows
        squares = partition.sum(squared_modulus(array))
    factors = shrink_factor(safe_sqrt(squares), thresholds)
    return restore(scaled(array, partition.spread(factors, array)))


def _squares_after_step(rows: Partition, x: Array, gradient: Array, step: Array) -> Array:
    """`‖x − step · gradient‖²` of each row, without storing that difference.

    Digits cancel only if the step happens to carry a row to zero, which no fixed point does.
    """
    xx, xg, gg = (
        rows.sum((a.conj() * b).real) for a, b in ((x, x), (x, gradient), (gradient, gradient))
    )
    return jnp.maximum(xx - step * (2 * xg - step * gg), 0)
