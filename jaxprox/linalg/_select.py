"""Choosing coordinates without a sort, which is slow on a CPU."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._control import fori_loop, scan, while_loop
from jaxprox.linalg._kernel import by_platform, kernel, plus, read, write

_MAX_PASSES = 32


def count(mask: Array) -> Array:
    return jnp.sum(mask, dtype=jnp.int32)


def positions(mask: Array) -> Array:
    """The indices where `mask` holds, in order, followed by indices that mean nothing."""

    def wide(mask: Array) -> Array:
        return jnp.nonzero(mask, size=mask.size)[0].astype(jnp.int32)

    return by_platform(mask, scalar=_positions, wide=wide)


@kernel
def _positions(mask: Array) -> Array:
    def visit(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        found, size = carry
        return write(found, size, j), plus(size, read(mask, j))

    start = jnp.zeros(mask.size, jnp.int32), jnp.int32(0)
    return fori_loop(jnp.int32(0), jnp.int32(mask.size), visit, start)[0]


def largest(scores: Array, number: Array) -> Array:
    """A mask of about the `number` largest positive scores. Ties are kept together.

    It may fall short by a sixteenth, and goes over only for ties. `number` may be traced.
    """
    # Positive floats are ordered like their bits, so bisection takes at most 31 rounds.
    single = jnp.maximum(scores.astype(jnp.float32), jnp.finfo(jnp.float32).tiny)
    ranks = jnp.where(scores > 0, lax.bitcast_convert_type(single, jnp.int32), 0)

    def undecided(carry: tuple[Array, Array, Array]) -> Array:
        low, high, above_low = carry
        return (above_low > number) & (high - low > 1)

    def bisect(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, above_low = carry
        middle = low + (high - low) // 2
        above = count(ranks > middle)
        enough = above >= number - number // 16
        return (
            jnp.where(enough, middle, low),
            jnp.where(enough, high, middle),
            jnp.where(enough, above, above_low),
        )

    low = while_loop(undecided, bisect, (jnp.int32(0), ranks.max(), count(ranks > 0)))[0]
    return ranks > low


def top_k(scores: Array, k: int) -> tuple[Array, Array]:
    """`lax.top_k` of a vector. XLA would sort all of one in float64."""
    if scores.dtype == jnp.float32 or k > _MAX_PASSES:
        values, chosen = lax.top_k(scores, k)
        return values, chosen
    places = jnp.arange(scores.size, dtype=jnp.int32)

    def take(left: Array, _: Array) -> tuple[Array, Array]:
        best = lax.argmax(jnp.where(left, jnp.maximum(scores, lowest), -jnp.inf), 0, jnp.int32)
        return left & (places != best), best

    lowest = jnp.finfo(scores.dtype).min
    chosen = scan(take, jnp.ones(scores.size, bool), jnp.zeros(k))[1]
    return scores[chosen], chosen


def distinct(indices: Array) -> Array:
    """The same indices in order, with -1 in place of each repeat."""
    ordered = jnp.sort(indices, stable=False)
    return jnp.where(jnp.diff(ordered, prepend=-1) == 0, -1, ordered)


def grouped(labels: Array, num_groups: int) -> tuple[Array, Array]:
    """The positions in order of their labels, and where each label starts among those."""
    sizes = jnp.zeros(num_groups, jnp.int32).at[labels].add(1)
    starts = jnp.pad(jnp.cumsum(sizes, dtype=jnp.int32), (1, 0))

    def wide(labels: Array, starts: Array) -> Array:
        return jnp.argsort(labels).astype(jnp.int32)

    return by_platform(labels, starts, scalar=_dealt, wide=wide), starts


@kernel
def _dealt(labels: Array, starts: Array) -> Array:
    def visit(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        order, free = carry
        free = write(free, label := read(labels, j), read(free, label) + 1)
        return write(order, read(free, label) - 1, j), free

    start = jnp.zeros(labels.size, jnp.int32), starts
    return fori_loop(jnp.int32(0), jnp.int32(labels.size), visit, start)[0]


def submatrix(matrix: Array, indices: Array, number: Array) -> Array:
    """`matrix[indices][:, indices]`; only the upper triangle of `number` columns is sure."""

    def wide(matrix: Array, indices: Array, number: Array) -> Array:
        return matrix[indices[:, None], indices]

    return by_platform(matrix, indices, number, scalar=_upper_submatrix, wide=wide)


@kernel
def _upper_submatrix(matrix: Array, indices: Array, number: Array) -> Array:
    size, width = indices.size, math.gcd(indices.size, 16)
    unsigned = indices.astype(jnp.uint32)

    def copy_row(i: Array, block: Array) -> Array:
        offset = read(unsigned, i) * len(matrix)

        def copy_run(run: Array, block: Array) -> Array:
            chosen = offset + lax.dynamic_slice_in_dim(unsigned, run * width, width)
            entries = matrix.ravel().at[chosen].get(mode="promise_in_bounds")
            return lax.dynamic_update_slice(block, entries[None], (i, run * width))

        return fori_loop(i // width, (number + width - 1) // width, copy_run, block)

    return fori_loop(jnp.int32(0), number, copy_row, jnp.zeros((size, size), matrix.dtype))
