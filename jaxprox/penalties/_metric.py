"""A proximal gradient step in a diagonal metric, leaf by leaf."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox import prox
from jaxprox._base import PyTree
from jaxprox.penalties._base import Penalty
from jaxprox.penalties._form import SeparableForm
from jaxprox.penalties._grouping import shrink_in_box
from jaxprox.penalties._parameters import as_one_array
from jaxprox.prox import (
    Partition,
    boxed_group_l2,
    safe_sqrt,
    scaled,
    shrink_factor,
    squared_modulus,
    weighted,
)


class Metric(NamedTuple):
    """The gradient is `gain · mean`, and the step is `step_of(moment, derivative)`.

    `derivative` is the size of the penalty's at `x`, or 0 at a kink or a constraint. The step falls
    as either argument grows.
    """

    gain: Array
    step_of: Callable[[Array, Array], Array]


def step_in_metric(
    metric: Metric, penalty: Penalty, x: PyTree, mean: PyTree, moments: PyTree
) -> PyTree:
    """`argmin_v ⟨gradient, v⟩ + ½ Σ |v − x|² / steps + penalty(v)`.

    Entries that the penalty couples take their shortest step throughout, and a concave penalty is
    replaced by its tangent at `x`. Neither moves a fixed point.
    """
    form: Any = penalty._separable_form()
    if form is None:
        return _coupled_step(metric, penalty, x, mean, moments)
    if "group" in form.terms:
        return _group_step(metric, penalty, form, x, mean, moments)
    steps = jax.tree.map(metric.step_of, moments, form.by_entry(_derivative, x))
    return _clipped(penalty, _entry_step(form, x, mean, metric.gain, steps))


def _coupled_step(
    metric: Metric, penalty: Penalty, x: PyTree, mean: PyTree, moments: PyTree
) -> PyTree:
    (moments, restore), partition = as_one_array(moments), penalty._coupled(x)
    derivatives = jnp.zeros_like(moments)
    if any(part._is_finite for part in penalty._parts()):
        sizes = jnp.abs(as_one_array(jax.grad(lambda x: penalty(x))(x))[0])
        derivatives = jnp.where(jnp.isfinite(sizes), sizes, 0).astype(moments.dtype)
    shortest = metric.step_of(partition.max(moments), partition.max(derivatives))
    steps = restore(jnp.broadcast_to(partition.spread(shortest, moments), moments.shape))
    moved = jax.tree.map(lambda a, m, t: a - scaled(m, scaled(t, metric.gain)), x, mean, steps)
    return penalty._prox_by_group(moved, shortest)


def _clipped(penalty: Penalty, x: PyTree) -> PyTree:
    return x if (box := penalty._bounding_box) is None else box.prox(x)


def _derivative(a: Array, l1: Array | None, l2: Array | None) -> Array:
    if l1 is None:
        return jnp.zeros_like(a.real)
    return jnp.where(a == 0, 0, _finite(l1) if l2 is None else _finite(l1) + _finite(l2) * abs(a))


def _finite(strength: Array) -> Array:
    """An infinite strength is a constraint, which is met at once whatever the step."""
    return jnp.where(jnp.isinf(strength), 0, strength)


def _entry_step(form: SeparableForm, x: PyTree, mean: PyTree, gain: Array, steps: PyTree) -> PyTree:
    def step(a: Array, l1: Any, l2: Any, mean: Array, step: Array) -> Array:
        moved = a - scaled(mean, scaled(step, gain))
        if l1 is None:
            return moved
        if l2 is None:
            return prox.l1(moved, weighted(step, l1), nonnegative=form.nonnegative)
        return prox.elastic_net(moved, weighted(step, l1), weighted(step, l2))

    return form.by_entry(step, x, mean, steps)


def _group_step(
    metric: Metric, penalty: Penalty, form: SeparableForm, x: PyTree, mean: PyTree, moments: PyTree
) -> PyTree:
    moments, restore_steps, partition, strengths = form.lined_up(moments)
    derivatives = _finite(strengths) * _steepest(partition, as_one_array(x)[0])
    if "l1" in form.terms:
        derivatives += partition.max(as_one_array(form.by_entry(_derivative, x))[0])
    shortest = metric.step_of(partition.max(moments), derivatives)
    shared = jnp.broadcast_to(partition.spread(shortest, moments), moments.shape)
    moved = _entry_step(form, x, mean, metric.gain, restore_steps(shared))
    thresholds = weighted(shortest, jnp.zeros_like(shortest) + strengths)  # sharded like the rows
    if form.has_boxed_groups:
        return shrink_in_box(boxed_group_l2, moved, thresholds, partition, form.lower, form.upper)
    array, restore = as_one_array(_clipped(penalty, moved))
    if (
        form.terms == ("group",)
        and form.lower is None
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
