"""How far a point is from the optimum: a proof where there is a dual, an estimate elsewhere."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox._base import Iterate, conjugate_gradients, inner, jacobian_product, sums, while_loop
from jaxprox._driver._solution import History
from jaxprox.losses import Point
from jaxprox.penalties import Face
from jaxprox.quadratic import Quadratic, exact_hessian
from jaxprox.solvers import Level, Objective, certificate, optimality

_SAFETY = 100  # the estimate has to beat the tolerance by this much
_MAX_CG_STEPS = 300
_ROUNDINGS = 64  # an error of so many in `x` counts as none
_LONG_STEP = 64  # beside the inverse of the curvature
_GROWTH = 8  # of the plain steps that confirm an estimate


class Assessment(NamedTuple):
    """What a check learns of a point. Its functions are told whether the solve has stalled.

    Attributes:
        found: Its `gap` measures progress, and is reported only if it `is_bound`.
        wants_estimate: Whether only the costly `estimate` can end the solve here.
        moves: Whether the solve makes progress that none of its figures may show yet.
    """

    found: History
    level: Level
    proven: Array
    is_bound: bool
    wants_estimate: Array
    estimate: Callable[[Array], Array]
    is_finite: Array
    is_infeasible: Callable[[Array], Array] | None = None
    moves: Array | bool = False


def assess(objective: Objective, point: Point, tol: Array, start: Point) -> Assessment:
    level = objective.level(point)
    gap, allowed, can_close, is_bound = certificate(objective, point, level, tol)
    found = History(level.value, optimality(objective, point), gap)
    finite = jnp.isfinite(level.value) & jnp.isfinite(found.optimality)
    finite &= ~unbounded(objective, point, level, gap)
    estimate = partial(seems_optimal, objective, point, level, tol, start)
    return Assessment(found, level, gap <= allowed, is_bound, ~can_close, estimate, finite)


def assess_fixed_point(objective: Objective, point: Point, tol: Array, step: Array) -> Assessment:
    """For a penalty without a value: how far a proximal gradient `step` moves the point."""
    forward, level = point.x - step * point.gradient, objective.level(point)
    move = point.x - objective.penalty.prox(forward, step)
    moved, size = map(jnp.sqrt, sums(move**2, point.x**2 + jnp.finfo(step.dtype).eps * forward**2))
    found = History(level.value, jnp.abs(move).max(), moved)

    def estimate(stalled: Array) -> Array:
        return stalled & (moved <= tol * size)

    proven, finite = moved <= tol * size / _SAFETY, jnp.isfinite(level.value + moved)
    return Assessment(found, level, proven, False, jnp.bool_(False), estimate, finite)


def unbounded(objective: Objective, point: Point, level: Level, gap: Array) -> Array:
    return objective.loss.seems_unbounded(point, level.penalty, level.rounding) & jnp.isinf(gap)


def seems_optimal(
    objective: Objective, point: Point, level: Level, tol: Array, start: Point, stalled: Array
) -> Array:
    """Whether a Newton step would gain far less than `tol`, relatively.

    Unlike the size of a gradient, that gain does not depend on the units of the data. The
    Hessian's diagonal may be a guess, so plain proximal steps have to confirm the result.
    """
    if objective.loss.needs_proof:
        return jnp.bool_(False)
    x, value, eps = point.x, level.scale, jnp.finfo(point.x.dtype).eps
    hessian = exact_hessian(objective.loss, point)
    diagonal = hessian.diagonal()

    # No relative accuracy exists at an optimum of zero, so there rounding has the last word.
    # Measured values cap it, so that neither a guess nor a drift of `x` in a null space eases it.
    spread, first, energy = sums(diagonal * x**2, diagonal * start.x**2, x * hessian.matvec(x))
    cancellation = 1 / (_ROUNDINGS**2 * eps)
    first = jnp.minimum(first, cancellation * jnp.abs(start.value + objective.penalty(start.x)))
    energy = jnp.minimum(spread, jnp.abs(energy))
    size = jnp.minimum(spread, first + cancellation * energy)
    zero = (_ROUNDINGS * eps) ** 2 * (size + eps**2 * first)
    rounding = level.rounding
    allowed = jnp.where(value <= zero, zero, (tol * value - rounding - eps**2 * spread) / _SAFETY)
    if objective.loss.may_hide_a_constant:
        sure = _without_constant(level, tol, energy + tol * first, stalled)
        floor = jnp.where(value <= zero, zero, zero / _ROUNDINGS)
        allowed = jnp.minimum(allowed, jnp.maximum(sure, floor))

    # Where nothing curves, a gradient may last for as far as `x` is long.
    flat_gradient = jnp.where(value <= zero, jnp.inf, tol * value / jnp.sqrt(size))
    passed = _newton_gains_little(objective, point, hessian, allowed, flat_gradient)
    negligible = jnp.maximum(tol * value / 4 + rounding, zero)
    return _no_step_gains(objective, point, value, passed, 1 / diagonal.max(), negligible)


def _newton_gains_little(
    objective: Objective, point: Point, hessian: Quadratic, allowed: Array, flat_gradient: Array
) -> Array:
    """Whether a diagonal model and the Newton decrement on the prox's face gain at most `allowed`.

    The gradient along directions without curvature must be below `flat_gradient`.
    """
    x, gradient, penalty = point.x, point.gradient, objective.inner_penalty
    eps, diagonal = jnp.finfo(x.dtype).eps, hessian.diagonal()
    metric = penalty.metric(diagonal)
    if objective.separable is None:
        diagonal = objective.penalty.preconditioner(diagonal)
    elif objective.separable.groups is not None:  # a group's norm curves what the loss does not
        face = Face.at(objective.separable, x)
        diagonal = jnp.minimum(diagonal + jnp.where(face.free, face.diagonal, 0), metric)

    # A gradient is lost if its step is too short to change `x`, so the step is a long one.
    metric /= _LONG_STEP
    proximal = penalty.prox(x - gradient / metric, 1 / metric)
    jacobian = jacobian_product(lambda v: penalty.prox(v, 1 / metric), x - gradient / metric)
    residual = metric * (x - proximal)
    lost = jnp.abs(residual) + eps * jnp.abs(x) * jnp.maximum(metric - diagonal, 0)
    changes = penalty.changes(x, proximal) + gradient * (proximal - x)
    gain, change = sums(lost * (lost / diagonal), changes)
    allowed -= gain + jnp.maximum(-change, 0) / _SAFETY
    ridge = 4 * eps

    def newton_system(v: Array) -> Array:
        """The semismooth Newton system, made symmetric by the prox's Jacobian."""
        on_face = jacobian(v)
        curved = hessian.matvec(on_face) + metric * (v - on_face)
        return jacobian(curved) + ridge * diagonal * v

    def finished(iterate: Iterate) -> Array:
        surely_within = iterate.total_gain + iterate.size / ridge <= allowed
        surely_within &= iterate.size <= flat_gradient**2
        out_of_steps = iterate.steps >= min(3 * x.size + 10, _MAX_CG_STEPS)
        return (iterate.total_gain > allowed) | surely_within | out_of_steps

    last = conjugate_gradients(newton_system, jacobian(residual), diagonal, finished)
    on_ridge = ridge * jnp.sqrt(inner(last.x, diagonal * last.x))
    return (last.total_gain <= allowed) & (on_ridge <= flat_gradient) & jnp.isfinite(last.size)


def _no_step_gains(
    objective: Objective, point: Point, scale: Array, wanted: Array, step: Array, negligible: Array
) -> Array:
    """Whether every proximal gradient step gains a `negligible` amount. False unless `wanted`.

    Steps grow from `step`, or from a shorter one, until the objective itself rises.
    """
    x, gradient, loss, penalty = point.x, point.gradient, objective.loss, objective.inner_penalty
    limits = jnp.finfo(x.dtype)
    squared_norm, squared_length = sums(gradient * gradient, x * x)
    longest = jnp.fmin(
        _GROWTH**3 * jnp.fmax(scale / squared_norm, squared_length / scale), limits.max**0.5
    )

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step = carry[0]
        new = penalty.prox(x - step * gradient, step)
        of_penalty, of_tangent = sums(penalty.changes(x, new), gradient * (new - x))
        change = loss.at(new, loss.products(new), point).value - point.value + of_penalty
        # A convex loss lies above its tangent, so any further gain is rounding.
        gains = jnp.maximum(change, of_tangent + of_penalty) < -negligible
        return _GROWTH * step, ~gains, ~gains & (change <= negligible) & (step < longest)

    shortest = jnp.maximum(jnp.fmin(step, negligible / squared_norm), limits.tiny)
    return while_loop(lambda carry: carry[2], attempt, (shortest, wanted, wanted))[1]


def _without_constant(level: Level, tol: Array, energy: Array, stalled: Array) -> Array:
    """A gain that is small whatever constant the loss holds. `energy` is about `xᵀHx`.

    It is small beside the penalty, or it moves `x` by no more than `tol`, relatively. A solve that
    can go no further needs less: a value too small to hide much, or a gain below all rounding.
    """
    penalty, value = jnp.abs(level.penalty), level.scale
    sure = jnp.maximum(tol * penalty, tol**2 * energy) / _SAFETY
    noise = jnp.finfo(value.dtype).eps ** 2 * value
    at_the_limit = jnp.where(value <= energy + penalty, jnp.inf, jnp.maximum(sure, noise))
    return jnp.where(stalled, at_the_limit, sure)
