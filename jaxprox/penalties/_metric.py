"""A proximal gradient step in a diagonal metric, leaf by leaf."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox import prox
from jaxprox._base import PyTree
from jaxprox.penalties._base import Penalty, is_plain
from jaxprox.penalties._bounded import Bounded
from jaxprox.penalties._concave import MCP, SCAD
from jaxprox.penalties._elementwise import L1, Box, ElasticNet, Zero
from jaxprox.penalties._group import GroupL2, SparseGroup
from jaxprox.penalties._parameters import as_one_array
from jaxprox.prox import Partition, safe_sqrt, scaled, shrink_factor, squared_modulus, weighted

_WITH_METRIC = L1, ElasticNet, Box, GroupL2, SparseGroup, MCP, SCAD, Zero


class Metric(NamedTuple):
    """The gradient is `gain · mean`, and the step is `step_of(moment, slope)`.

    `slope` is the size of the penalty's derivative at `x`, or 0 at a kink or a constraint. The step
    falls as either argument grows.
    """

    gain: Array
    step_of: Callable[[Array, Array], Array]


def has_metric(penalty: Penalty) -> bool:
    return is_plain(penalty.penalty if is_plain(penalty, Bounded) else penalty, _WITH_METRIC)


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
    if isinstance(penalty, MCP | SCAD):
        penalty = L1(1.0, penalty._map(lambda folded, a: folded.slope(jnp.abs(a)), x))
    steps = jax.tree.map(metric.step_of, moments, _slopes(penalty, x))
    moved = _entry_step(penalty, x, mean, metric.gain, steps)
    return moved if bounded is None else bounded.box.prox(moved)


def _slopes(penalty: Any, x: PyTree) -> PyTree:
    def slope(a: Array, l1: Array, l2: Array | None = None) -> Array:
        total = _finite(l1) if l2 is None else _finite(l1) + _finite(l2) * jnp.abs(a)
        return jnp.where(a == 0, 0, total)

    if isinstance(penalty, Box | Zero):
        return jax.tree.map(lambda a: jnp.zeros_like(a.real), x)
    return penalty._map(slope, x)


def _finite(strength: Array) -> Array:
    """An infinite strength is a constraint, which is met at once whatever the step."""
    return jnp.where(jnp.isinf(strength), 0, strength)


def _entry_step(penalty: Penalty, x: PyTree, mean: PyTree, gain: Array, steps: PyTree) -> PyTree:
    moved = jax.tree.map(lambda a, m, step: a - scaled(m, scaled(step, gain)), x, mean, steps)
    if isinstance(penalty, Box | Zero):
        return penalty.prox(moved)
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
    slopes = _finite(strengths) * _steepest(partition, as_one_array(x)[0])
    if isinstance(penalty, SparseGroup):
        slopes += partition.max(as_one_array(_slopes(entries, x))[0])
    shortest = metric.step_of(partition.max(moments), slopes)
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


def _steepest(partition: Partition, x: Array) -> Array:
    """The largest partial derivative of each group's norm, `max |x_j| / ‖x‖`."""
    norms = safe_sqrt(partition.sum(squared_modulus(x)))
    return partition.max(jnp.abs(x)) / jnp.where(norms > 0, norms, 1)


def _squares_after_step(rows: Partition, x: Array, gradient: Array, step: Array) -> Array:
    """`‖x − step · gradient‖²` of each row, without storing that difference.

    Digits cancel only if the step happens to carry a row to zero, which no fixed point does.
    """
    xx, gg = (rows.sum(squared_modulus(a)) for a in (x, gradient))
    xg = rows.sum((x.conj() * gradient).real)
    return jnp.maximum(xx - step * (2 * xg - step * gg), 0)
