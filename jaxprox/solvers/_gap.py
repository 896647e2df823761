"""The two measures of a point: its optimality residual, and its duality gap."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxprox.losses import FlatLoss, Point
from jaxprox.penalties import FlatPenalty, Separable

_DEPTH = 4  # a loss without a dual is taken to fall by at most so many times the objective


class Parts(Protocol):
    """Those of an objective."""

    @property
    def loss(self) -> FlatLoss: ...
    @property
    def penalty(self) -> FlatPenalty: ...
    @property
    def separable(self) -> Separable | None: ...


class Level(NamedTuple):
    """The objective's value at a complete point.

    Attributes:
        penalty: The penalty's part in it.
        scale: What `tol` is relative to.
        rounding: About its rounding error.
    """

    value: Array
    penalty: Array
    scale: Array
    rounding: Array


def optimality(objective: Parts, point: Point) -> Array:
    """`‖x − prox(x − ∇f)‖∞`, which is finite only if the gradient is."""
    proximal = objective.penalty.prox(point.x - point.gradient, jnp.ones_like(point.value))
    return jnp.where(jnp.isfinite(point.gradient), jnp.abs(point.x - proximal), jnp.inf).max()


class Certificate(NamedTuple):
    """What the duality gap says of a point.

    Attributes:
        allowed: The gap that meets the tolerance.
        can_close: Whether the gap can reach zero, which it cannot if some direction is free.
        is_bound: Whether the gap holds without any assumption on the loss.
    """

    gap: Array
    allowed: Array
    can_close: Array
    is_bound: bool = True


def certificate(objective: Parts, point: Point, level: Level, tol: Array) -> Certificate:
    """The duality gap at the gradient, scaled by `s` to be feasible for the penalty's conjugate.

    The share of any convex loss in it is at most `(1 − s) (loss − inf loss)`. For a loss without a
    dual of its own, that depth is a guess, which cannot be too small if the loss is never negative.
    """
    loss, allowed, (value, penalty, _, rounding) = objective.loss, tol * level.scale, level
    if (bound := loss.dual_value(point, objective.separable)) is not None:
        gap = jnp.maximum(value - bound, 0)
        return Certificate(gap + 2 * rounding, allowed, jnp.bool_(True))
    scale, conjugate = objective.penalty.dual(-point.gradient)
    of_loss, product = loss.dual_gap(point, scale)
    gap = jnp.maximum(of_loss, 0) + jnp.maximum(penalty + conjugate + scale * product, 0)
    can_close = (scale > 0) & (gap < jnp.inf)
    if not loss.may_hide_a_constant:
        return Certificate(gap + 2 * rounding, allowed, can_close)
    # Whatever constant the loss holds, the gap has to be small beside the penalty, which that of a
    # constraint never is. At `x = 0` the objective may give no depth, so `s` has to be 1.
    gap += (1 - scale) * _DEPTH * (jnp.abs(point.value) + jnp.abs(penalty))
    at_zero = (penalty == 0) & (conjugate == 0) & (product == 0)
    allowed = jnp.where(penalty > 0, jnp.minimum(allowed - 2 * rounding, tol * penalty), -1)
    allowed = jnp.where(at_zero & (scale == 1), 0, allowed)
    return Certificate(gap, allowed, can_close & ((penalty > 0) | at_zero), False)
