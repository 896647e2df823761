"""Coordinate descent on a quadratic model, for use inside a kernel."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._control import while_loop
from jaxprox._pytree import Struct
from jaxprox.linalg._equilibrate import scramble
from jaxprox.linalg._kernel import read, write
from jaxprox.penalties._separable import Separable
from jaxprox.quadratic._model import Goal

# Primes above any size, so that each is a stride that visits every position once.
_STRIDES = np.array([
    2272212871, 2286894551, 2446049929, 2776532053, 2850562469, 2869660691, 2962882037, 3005787401,
    3304030187, 3319642237, 3426867649, 3738866393, 3927423407, 3960419417, 4001430089, 4213800203,
], np.uint32)  # fmt: skip
# Overshooting speeds up slow convergence and slows down fast, so it starts after a few sweeps.
_OVERSHOOT, _PLAIN_SWEEPS = 1.3, 2


class Order(Struct):
    """The first `size` of `indices`, or of all coordinates; shuffled each sweep if there is a seed.

    A fixed order is several times slower where all columns share a component, as word counts do.
    """

    indices: Array | None
    size: Array
    seed: Array | None

    def start_and_stride(self, sweep: Array) -> tuple[Array, Array]:
        if self.seed is None:
            return jnp.uint32(0), jnp.uint32(1)
        bits = scramble(self.seed + sweep.astype(jnp.uint32))
        size = jnp.maximum(self.size, 1).astype(jnp.uint32)
        return (bits >> 8) % size, read(jnp.asarray(_STRIDES), bits % len(_STRIDES)) % size

    def at(self, position: Array) -> Array:
        position = position.astype(jnp.int32)
        return position if self.indices is None else read(self.indices, position)


class Coordinates(NamedTuple):
    """How a model serves one coordinate at a time, with the help of some `memory`.

    Attributes:
        slope: `(j, x_j, memory) ->` the model's derivative in `x_j`.
        move: `(j, change, memory) -> memory`.
    """

    diagonal: Array
    order: Order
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
    eps, order = jnp.finfo(x.dtype).eps, model.order
    size = order.size.astype(jnp.uint32)

    def sweep(old: _Progress) -> _Progress:
        position, stride = order.start_and_stride(old.sweeps)
        softness = jnp.where(old.sweeps < _PLAIN_SWEEPS, 1, 1 / _OVERSHOOT).astype(old.x.dtype)

        def visit(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            step, position, current, x, memory, gain = carry
            j = order.at(position)
            curvature, l1 = softness * read(model.diagonal, j), read(penalty.l1, j)
            pull = curvature * current - model.slope(j, current, memory)
            best = (pull - lax.clamp(-l1, pull, l1)) / (curvature + read(penalty.l2, j))
            best = lax.clamp(read(penalty.lower, j), best, read(penalty.upper, j))
            change = best - current
            gain += jnp.where(jnp.abs(change) > 4 * eps * jnp.abs(best), curvature * change**2, 0)
            best, memory = lax.optimization_barrier((best, model.move(j, change, memory)))
            x = write(x, j, best)
            position = jnp.minimum(position + stride, position + stride - size)  # wraps around
            # The next value is read after the write and carried, or XLA copies `x` every turn.
            return step + 1, position, read(x, order.at(position)), x, memory, gain

        current, no_gain = read(old.x, order.at(position)), jnp.zeros_like(old.gain)
        start = jnp.uint32(0), position, current, old.x, old.memory, no_gain
        *_, x, memory, gain = while_loop(lambda carry: carry[0] < size, visit, start)
        # Gains fall about geometrically, which tells how much is left.
        remaining = jnp.where(gain < old.gain, gain * (gain / (old.gain - gain)), jnp.inf)
        done = ~(gain > 0) | goal.met(jnp.maximum(remaining, gain) / 2, old.total_gain)
        return _Progress(x, memory, old.sweeps + 1, gain, old.total_gain + gain / 2, done)

    zero = jnp.zeros((), x.dtype)
    first = _Progress(x, memory, jnp.int32(0), zero, zero, jnp.bool_(False))
    last = while_loop(lambda at: ~at.done & (at.sweeps < budget), sweep, first)
    return last.x, last.done
