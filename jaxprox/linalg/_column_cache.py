"""Chosen columns of a dense matrix, kept contiguous, with their Gram matrix.

Shapes are static, but all work is done in a traced number of blocks, so its cost follows the
number of columns held.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._control import cond, fori_loop
from jaxprox._pytree import Struct
from jaxprox.linalg._dense import DenseMatrix, constant_column_floor
from jaxprox.linalg._kernel import by_platform, kernel, matmul, read, write
from jaxprox.linalg._select import count, largest, positions

BLOCK = 128
_MAX_CAPACITY = 4096
_SHARE_OF_DATA = 0.3
_AT_ONCE = 4


class ColumnCache(Struct):
    """
    Attributes:
        columns: `(blocks, BLOCK, rows)`; slot `k < size` holds column `indices[k]`.
        held: For each column of the matrix, whether it has a slot.
        gram: The Gram matrix of the slots under `weights`, valid in its first `ready` blocks.
        rough: Whether it has only the accuracy of float32.
    """

    columns: Array
    indices: Array
    size: Array
    held: Array
    gram: Array
    weights: Array
    ready: Array
    rough: Array

    @staticmethod
    def empty(X: DenseMatrix) -> "ColumnCache":
        n, p = X.shape
        affordable = math.sqrt(n * n / 4 + _SHARE_OF_DATA * n * p) - n / 2
        wanted = max(affordable, min(1024, max(4 * n, 256)))
        blocks = math.ceil(min(wanted, p, _MAX_CAPACITY) / BLOCK)
        return ColumnCache(
            columns=jnp.zeros((blocks, BLOCK, n), X.dtype),
            indices=jnp.zeros(blocks * BLOCK, jnp.int32),
            size=jnp.int32(0),
            held=jnp.zeros(p, bool),
            gram=jnp.zeros((blocks * BLOCK,) * 2, X.dtype),
            weights=jnp.zeros(n, X.dtype),
            ready=jnp.int32(0),
            rough=jnp.bool_(False),
        )

    @property
    def capacity(self) -> int:
        return self.indices.size

    @property
    def used(self) -> Array:
        return jnp.arange(self.capacity, dtype=jnp.int32) < self.size

    def holding(
        self, X: DenseMatrix, wanted: Array, sure: Array, next_best: Array | None, compact: Array
    ) -> "ColumnCache":
        """The cache with the `wanted` columns added; unchanged if they exceed its capacity.

        Those that are `sure` to stay come first, since room is made from the end. The last block
        is filled up with the columns that score highest in `next_best`. If `compact`, unwanted
        columns are dropped when that frees a quarter of the blocks.
        """
        fits = count(wanted) <= self.capacity
        kept = jnp.where(fits, self._slots_to_keep(wanted, compact), self.size)
        indices, size, held = cond(
            (kept < self.size) | (fits & jnp.any(wanted & ~self.held)),
            lambda: self._assign(kept, wanted, sure, next_best),
            lambda: (self.indices, self.size, self.held),
        )

        def gather(block: Array, columns: Array) -> Array:
            chosen = read(indices.reshape(-1, BLOCK), block)
            return write(columns, block, X.array.at[:, chosen].get(mode="promise_in_bounds").T)

        first_changed = jnp.where(size > kept, kept // BLOCK, _blocks(size))
        columns = fori_loop(first_changed, _blocks(size), gather, self.columns)
        ready = jnp.minimum(self.ready, first_changed)
        return self._replace(columns=columns, indices=indices, size=size, held=held, ready=ready)

    def _assign(
        self, kept: Array, wanted: Array, sure: Array, next_best: Array | None
    ) -> tuple[Array, Array, Array]:
        """`indices`, `size` and `held` once the slots from `kept` on have been dealt anew."""
        slots = jnp.arange(self.capacity, dtype=jnp.int32)
        dropped = jnp.where(self.used & (slots >= kept), self.indices, wanted.size)
        held = self.held.at[dropped].set(False, mode="drop")

        def append(indices: Array, size: Array, mask: Array) -> tuple[Array, Array]:
            more = positions(mask).at[slots - size].get(mode="clip")
            return jnp.where(slots < size, indices, more), size + count(mask)

        added = wanted & ~held
        indices, size = append(*append(self.indices, kept, added & sure), added & ~sure)
        if next_best is not None:
            room = jnp.where(size > kept, -size % BLOCK, 0)
            scores = jnp.where(held | added | (room == 0), 0, next_best)
            indices, filled = append(indices, size, largest(scores, room + room // 8 + 1))
            size = jnp.minimum(size + room, filled)
        held = held.at[jnp.where(slots < size, indices, held.size)].set(True, mode="drop")
        return jnp.where(slots < size, indices, 0), size, held

    def _slots_to_keep(self, wanted: Array, compact: Array) -> Array:
        grown = self.size + count(wanted & ~self.held)
        wasteful = compact & (3 * _blocks(grown) >= 4 * _blocks(count(wanted)) + 1)
        idle = jnp.sum(
            (self.used & ~wanted[self.indices]).reshape(-1, BLOCK), axis=1, dtype=jnp.int32
        )
        affordable = count(jnp.cumsum(idle) <= (self.capacity - count(wanted)) // 2)
        kept = jnp.where(grown > self.capacity, BLOCK * affordable, self.size)
        return jnp.where(wasteful, 0, kept)

    def with_gram(
        self, weights: Array, reweigh: Array, centre: bool, rough: Array
    ) -> "ColumnCache":
        """Extend the Gram matrix under its old weights, or start again with the new ones.

        If `rough`, products are taken in float32, at twice the speed.
        """
        reweigh |= (self.ready == 0) | (self.rough & ~rough)
        weights = jnp.where(reweigh, weights, self.weights)
        start, stop = jnp.where(reweigh, 0, self.ready), _blocks(self.size)
        gram = self.gram
        if gram.dtype != jnp.float32:
            middle = jnp.where(rough, stop, start)
            gram = _fill_gram(gram, self.columns, weights, start, middle, centre, jnp.float32)
            start = middle
        gram = _fill_gram(gram, self.columns, weights, start, stop, centre, gram.dtype)
        return self._replace(gram=gram, weights=weights, ready=stop, rough=rough)

    def matvec(self, x: Array) -> Array:
        """The held columns times `x`, which has one entry per slot, zero in the unused ones."""

        def wide(columns: Array, x: Array, size: Array) -> Array:
            return matmul(x, columns)

        columns = self.columns.reshape(self.capacity, -1)
        return by_platform(columns, x, self.size, scalar=_combine_columns, wide=wide)


@kernel
def _combine_columns(columns: Array, x: Array, size: Array) -> Array:
    """A product with a slice would copy it first."""

    def add(turn: Array, total: Array) -> Array:
        slots = [_AT_ONCE * turn + k for k in range(_AT_ONCE)]
        return total + sum(read(x, slot) * read(columns, slot) for slot in slots)

    turns = (size + _AT_ONCE - 1) // _AT_ONCE
    return fori_loop(jnp.int32(0), turns, add, jnp.zeros_like(columns[0]))


def _blocks(size: Array) -> Array:
    return (size + BLOCK - 1) // BLOCK


def _fill_gram(
    gram: Array, columns: Array, weights: Array, start: Array, stop: Array, centre: bool, dtype: Any
) -> Array:
    """Compute the rows of blocks `start` to `stop` up to the diagonal, and mirror them."""
    roots = jnp.sqrt(weights)

    def scaled(block: Array) -> tuple[Array, Array]:
        raw = read(columns, block)
        means = matmul(raw, weights) / weights.sum() if centre else jnp.zeros_like(raw[:, 0])
        return ((raw - means[:, None] if centre else raw) * roots[None]).astype(dtype), means

    def fill_row(row: Array, gram: Array) -> Array:
        left, means = scaled(row)

        def fill_tile(column: Array, gram: Array) -> Array:
            tile = matmul(left, scaled(column)[0].T).astype(gram.dtype)
            if centre:
                floor = constant_column_floor(jnp.diag(tile), means, weights)
                tile += jnp.diag(jnp.where(row == column, floor, 0))
            gram = lax.dynamic_update_slice(gram, tile, (row * BLOCK, column * BLOCK))
            return lax.dynamic_update_slice(gram, tile.T, (column * BLOCK, row * BLOCK))

        return fori_loop(jnp.int32(0), row + 1, fill_tile, gram)

    return fori_loop(start, stop, fill_row, gram)
