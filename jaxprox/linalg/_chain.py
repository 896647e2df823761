"""Where neighbours in a sequence merge, for two problems whose solutions are piecewise constant.

Both take linear time and give only the pieces. Callers average over those, so that derivatives
never pass through the loops.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._control import fori_loop, while_loop
from jaxprox.linalg._kernel import kernel, plus, read, write


def piece_means(values: Array, starts: Array) -> Array:
    """At each entry, the mean of its piece. `starts` is True where one begins."""
    labels = jnp.cumsum(starts, dtype=jnp.int32) - 1
    sums, sizes = (
        jax.ops.segment_sum(terms, labels, values.size, indices_are_sorted=True)[labels]
        for terms in (values, jnp.ones_like(values))
    )
    return sums / sizes


def decreasing_pieces(values: Array) -> Array:
    """Where the pieces of the closest non-increasing sequence start."""
    firsts, depth = _pool_adjacent_violators(values)
    stacked = jnp.where(jnp.arange(firsts.size, dtype=depth.dtype) < depth, firsts, 0)
    return jnp.zeros(values.size, bool).at[stacked].set(True)


class _Piece(NamedTuple):
    first: Array
    total: Array


@kernel
def _pool_adjacent_violators(values: Array) -> tuple[Array, Array]:
    """A stack of the finished pieces' first entries, and its depth."""

    def turn(carry: tuple[_Piece, _Piece, _Piece, Array, Array]) -> tuple:
        stack, top, piece, stop, depth = carry
        own, before = (
            n.astype(values.dtype) for n in (stop - piece.first, piece.first - top.first)
        )
        merge = (depth > 0) & (piece.total / own > top.total / before)
        stack = _Piece(
            write(stack.first, depth, piece.first), write(stack.total, depth, piece.total)
        )
        piece = _Piece(
            jnp.where(merge, top.first, stop),
            jnp.where(merge, top.total + piece.total, read(values, stop)),
        )
        depth += jnp.where(merge, -1, 1).astype(depth.dtype)
        # The top is read after the write and carried, or XLA copies the stack.
        top = _Piece(read(stack.first, depth - 1), read(stack.total, depth - 1))
        return stack, top, piece, plus(stop, ~merge), depth

    first = _Piece(jnp.int32(0), values[0])
    empty = _Piece(jnp.zeros(values.size, jnp.int32), jnp.zeros_like(values))
    start = empty, first, first, jnp.int32(1), jnp.int32(0)
    stack, _, _, _, depth = while_loop(lambda carry: carry[3] <= values.size, turn, start)
    return stack.first, depth


class _End(NamedTuple):
    """An end of the queue: its place, the knot there, and the line that lies beyond that."""

    at: Array
    knot: Array
    bend: Array
    slope: Array
    offset: Array


@kernel
def fused_jumps(values: Array, t: Array) -> Array:
    """The signs of the jumps in the minimiser of `½‖v − values‖² + Σ t_k |v[k + 1] − v[k]|`.

    `t` is finite and ends with a zero. Johnson's dynamic program keeps the derivative of the cost
    so far, which is piecewise linear, as a double-ended queue of knots and their changes of slope.
    A turn drops a knot where that lies beyond `±t_k`, or else adds the two crossings.
    """
    size = values.size

    def turn(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        k, left, right, knots, bends, lows, highs = carry
        limit = read(t, k)
        drop_left = (left.at <= right.at) & (left.slope * left.knot + left.offset < -limit)
        drop_right = right.slope * right.knot + right.offset > limit
        drop_right &= plus(left.at, drop_left) <= right.at
        add = ~(drop_left | drop_right)
        low, high = (-limit - left.offset) / left.slope, (limit - right.offset) / right.slope
        knots = write(write(knots, left.at - 1, low), right.at + 1, high)
        bends = write(write(bends, left.at - 1, left.slope), right.at + 1, -right.slope)

        def moved(end: _End, drop: Array, side: int) -> _End:
            at = end.at + side * (add.astype(jnp.int32) - drop.astype(jnp.int32))
            bend = jnp.where(drop, side * end.bend, 0)
            outermost = side * limit - read(values, k + 1)
            offset = jnp.where(add, outermost, end.offset + bend * end.knot)
            # The knot is read after the writes and carried, or XLA copies the queue.
            slope = jnp.where(add, 1, end.slope - bend)
            return _End(at, read(knots, at), read(bends, at), slope, offset)

        ends = moved(left, drop_left, -1), moved(right, drop_right, 1)
        return plus(k, add), *ends, knots, bends, write(lows, k, low), write(highs, k, high)

    queue, bounds = jnp.zeros(2 * size + 2, values.dtype), jnp.zeros_like(values)
    end = _End(jnp.int32(size), bounds[0], bounds[0], 1 + bounds[0], -values[0])
    start = jnp.int32(0), end._replace(at=end.at + 1), end, queue, queue, bounds, bounds
    lows, highs = while_loop(lambda carry: carry[0] < size, turn, start)[-2:]

    def trace_back(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (following, jumps), k = carry, size - 2 - turn
        here = jnp.clip(following, read(lows, k), read(highs, k))
        return here, write(jumps, k, jnp.sign(following - here))

    return fori_loop(jnp.int32(0), jnp.int32(size - 1), trace_back, (lows[-1], bounds))[1]
