"""Coordinate descent on a quadratic model, for use inside a kernel."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.linalg._kernel import read, write
from jaxprox.penalties._separable import Separable
from jaxprox.quadratic._model import Goal


class Coordinates(NamedTuple):
    """How a model serves one coordinate at a time, with the help of some `memory`.

    Attributes:
        number: The steps in a sweep.
        pick: `(sweep, step) -> j`.
        slope: `(j, x_j, memory) ->` the model's derivative in `x_j`.
        move: `(j, change, memory) -> memory`.
    """

    diagonal: Array
    number: Array
    pick: Callable[[Array, Array], Array]
    slope: Callable[[Array, Array, Any], Array]
    move: Callable[[Array, Array, Any], Any]


class _Progress(NamedTuple):
    x: Array
    memory: Any
    sweeps: Array
    gain: Array
    total_gain: Array
    done: Array


def coordinate_descent(
    model: Coordinates, penalty: Separable, x: Array, memory: Any, goal: Goal, budget: Array
) -> tuple[Array, Array]:
    """At most `budget` sweeps. Returns the point, and whether it met the goal."""
    eps = jnp.finfo(x.dtype).eps

    def sweep(old: _Progress) -> _Progress:
        def visit(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            step, j, current, x, memory, gain = carry
            curvature, l1 = read(model.diagonal, j), read(penalty.l1, j)
            slope = model.slope(j, current, memory)
            pull = curvature * current - slope
            best = (pull - lax.clamp(-l1, pull, l1)) / (curvature + read(penalty.l2, j))
            best = lax.clamp(read(penalty.lower, j), best, read(penalty.upper, j))
            change = best - current
            gain += jnp.where(jnp.abs(change) > 4 * eps * jnp.abs(best), curvature * change**2, 0)
            best, memory = lax.optimization_barrier((best, model.move(j, change, memory)))
            x = write(x, j, best)
            # The next value is read after the write and carried, or XLA copies `x` every turn.
            following = model.pick(old.sweeps, step + 1)
            return step + 1, following, read(x, following), x, memory, gain

        first = model.pick(old.sweeps, jnp.int32(0))
        start = jnp.int32(0), first, read(old.x, first), old.x, old.memory, jnp.zeros_like(old.gain)
        *_, x, memory, gain = lax.while_loop(lambda carry: carry[0] < model.number, visit, start)
        # Gains fall about geometrically, which tells how much is left.
        remaining = jnp.where(gain < old.gain, gain * (gain / (old.gain - gain)), jnp.inf)
        done = ~(gain > 0) | goal.met(jnp.maximum(remaining, gain) / 2, old.total_gain)
        return _Progress(x, memory, old.sweeps + 1, gain, old.total_gain + gain / 2, done)

    zero = jnp.zeros((), x.dtype)
    first = _Progress(x, memory, jnp.int32(0), zero, zero, jnp.bool_(False))
    last = lax.while_loop(lambda at: ~at.done & (at.sweeps < budget), sweep, first)
    return last.x, last.done
