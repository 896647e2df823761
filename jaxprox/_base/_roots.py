"""Roots of increasing functions of one number, such as an intercept or a multiplier."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox._base._control import while_loop

_MAX_STEPS = 200
_STEPS_PER_BLOCK = 2  # a good start takes one step, and another to confirm it


class _Search(NamedTuple):
    point: Array
    low: Array
    high: Array
    last_move: Array
    done: Array
    turn: Array


def increasing_root(
    derivatives: Callable[[Array], tuple[Array, Array, Array]],
    start: Array,
    low: Array,
    high: Array,
) -> Array:
    """Roots of increasing functions, entry by entry, by Newton's method guarded by bisection.

    `derivatives` returns the values, their gradients and their rounding errors.
    """

    def advance(search: _Search) -> _Search:
        point = search.point
        value, derivative, rounding = derivatives(point)
        low = jnp.where(value < 0, point, search.low)
        high = jnp.where(value > 0, point, search.high)
        newton = point - value / derivative
        shrinks = (jnp.abs(newton - point) < search.last_move) | jnp.isinf(high - low)
        usable = (newton > low) & (newton < high) & shrinks
        following = jnp.where(usable, newton, (low + high) / 2)
        done = search.done | (jnp.abs(value) <= 2 * rounding) | jnp.isnan(value)
        done |= (following == point) | (newton == point) | ~jnp.isfinite(following)
        move = 0.75 * jnp.abs(following - point)
        return _Search(jnp.where(done, point, following), low, high, move, done, search.turn + 1)

    def searching(search: _Search) -> Array:
        return ~search.done.all() & (search.turn < _MAX_STEPS)

    unfinished = jnp.zeros_like(start, bool)
    first = _Search(jnp.clip(start, low, high), low, high, high - low, unfinished, jnp.int32(0))
    return while_loop(searching, advance, first, _STEPS_PER_BLOCK).point


def bracket(derivative: Callable[[Array], Array], like: Array) -> tuple[Array, Array]:
    """Bounds on the roots of increasing functions, by doubling a radius around zero."""

    def too_small(radius: Array) -> Array:
        return ((derivative(-radius) > 0) | (derivative(radius) < 0)) & jnp.isfinite(4 * radius)

    radius = while_loop(
        lambda radius: too_small(radius).any(),
        lambda radius: jnp.where(too_small(radius), 2 * radius, radius),
        jnp.ones_like(like),
    )
    return -radius, radius
