"""Coordinate descent on a quadratic model, for use inside a kernel."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._control import fori_loop, while_loop
from jaxprox.linalg._kernel import plus, read, write
from jaxprox.linalg._order import Order
from jaxprox.penalties._separable import Separable
from jaxprox.prox._elementwise import soft_threshold
from jaxprox.quadratic._model import Goal

# Overshooting speeds up slow convergence and slows down fast, so it starts after a few sweeps.
_OVERSHOOT, _PLAIN_SWEEPS = 1.3, 2
_FOCUSED_SWEEPS = 8


class Coordinates(NamedTuple):
    """How a model serves one coordinate at a time, with the help of some `memory`.

    Attributes:
        slope: `(j, x_j, memory) ->` the model's derivative in `x_j`.
        move: `(j, change, memory) -> memory`.
        first_focus: If given, most sweeps skip the zeros, and the first visits only these.
    """

    diagonal: Array
    order: Order
    slope: Callable[[Array, Array, Any], Array]
    move: Callable[[Array, Array, Any], Any]
    first_focus: Array | None = None


class _Progress(NamedTuple):
    """`focus` lists the coordinates of the next sweep, which is `whole` if they are all."""

    x: Array
    memory: Any
    focus: Order
    whole: Array
    sweeps: Array
    gain: Array
    total_gain: Array
    done: Array


def coordinate_descent(
    model: Coordinates, penalty: Separable, x: Array, memory: Any, goal: Goal, budget: Array | int
) -> tuple[Array, Array, Any]:
    """At most `budget` sweeps. Returns the point, whether a whole one met the goal, and memory."""
    focused = model.first_focus is not None

    def advance(old: _Progress) -> _Progress:
        order = old.focus if focused else model.order
        x, memory, gain = _sweep(model, order, penalty, old)
        met = ~(gain > 0) | goal.met(still_to_gain(gain, old.gain), old.total_gain)
        focus, sweeps = old.focus, old.sweeps + 1
        if focused:
            focus = _listed(model.order, x, met | (sweeps % _FOCUSED_SWEEPS == 3), focus)
        whole = focus.size == model.order.size
        total_gain = old.total_gain + gain / 2
        return _Progress(x, memory, focus, whole, sweeps, gain, total_gain, met & old.whole)

    zero, focus = jnp.zeros((), x.dtype), model.order
    if model.first_focus is not None:
        scratch = focus._replace(indices=jnp.zeros(x.size, jnp.int32))
        focus = _listed(focus, model.first_focus, jnp.bool_(False), scratch)
    whole = focus.size == model.order.size
    first = _Progress(x, memory, focus, whole, jnp.int32(0), zero, zero, jnp.bool_(False))
    last = while_loop(lambda at: ~at.done & (at.sweeps < budget), advance, first)
    return last.x, last.done, last.memory


def coordinate_step(
    penalty: Separable, j: Array, current: Array, slope: Array, curvature: Array
) -> tuple[Array, Array]:
    """The best value of coordinate `j`, and twice the gain unless that is only rounding."""
    l1, pull = read(penalty.l1, j), curvature * current - slope
    best = soft_threshold(pull, l1) / (curvature + read(penalty.l2, j))
    best = lax.clamp(read(penalty.lower, j), best, read(penalty.upper, j))
    change = best - current
    # A small `best` still has the rounding error of the threshold that was taken off it.
    noise = (
        4 * jnp.finfo(best.dtype).eps * (curvature * jnp.abs(best) + jnp.where(best == 0, 0, l1))
    )
    return best, jnp.where(curvature * jnp.abs(change) > noise, curvature * change**2, 0)


def still_to_gain(gain: Array, previous: Array) -> Array:
    """From twice the gains of the last two sweeps, which fall about geometrically."""
    remaining = jnp.where(gain < previous, gain * (gain / (previous - gain)), jnp.inf)
    return jnp.maximum(remaining, gain) / 2


def sweep_softness(sweeps: Array, dtype: Any) -> Array:
    """The factor on the curvature that makes a sweep overshoot."""
    return jnp.where(sweeps < _PLAIN_SWEEPS, 1, 1 / _OVERSHOOT).astype(dtype)


def _listed(order: Order, x: Array, with_zeros: Array, scratch: Order) -> Order:
    def visit(position: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
        indices, size = carry
        j = order.at(position)
        return write(indices, size, j), plus(size, with_zeros | read(x, j).astype(bool))

    indices, size = fori_loop(jnp.int32(0), order.size, visit, (scratch.indices, jnp.int32(0)))
    return Order(indices, size, order.seed)


def _sweep(
    model: Coordinates, order: Order, penalty: Separable, old: _Progress
) -> tuple[Array, Any, Array]:
    """The point and the memory after one visit to each coordinate, and twice the gain."""
    softness = sweep_softness(old.sweeps, old.x.dtype)

    def visit(j: Array, current: Array, carry: tuple[Any, Array]) -> tuple[Array, Any]:
        memory, gain = carry
        slope, curvature = model.slope(j, current, memory), softness * read(model.diagonal, j)
        best, gained = coordinate_step(penalty, j, current, slope, curvature)
        return best, (model.move(j, best - current, memory), gain + gained)

    x, (memory, gain) = order.rewrite(
        old.sweeps, visit, old.x, (old.memory, jnp.zeros_like(old.gain))
    )
    return x, memory, gain
