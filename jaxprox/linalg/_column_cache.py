"""Chosen columns of a dense matrix, kept contiguous, with their Gram matrix.

Shapes are static, but all work is done in a traced number of blocks, so its cost follows the
number of columns held.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._pytree import Struct
from jaxprox.linalg._dense import DenseMatrix, constant_column_floor
from jaxprox.linalg._kernel import matmul, read, write
from jaxprox.linalg._select import count, positions

BLOCK = 128
_MAX_CAPACITY = 4096
_SHARE_OF_DATA = 0.3


class ColumnCache(Struct):
    """
    Attributes:
        columns: `(blocks, BLOCK, rows)`; slot `k < size` holds column `indices[k]`.
        held: For each column of the matrix, whether it has a slot.
        gram: The Gram matrix of the slots under `weights`, valid in its leading `size` square.
    """

    columns: Array
    indices: Array
    size: Array
    held: Array
    gram: Array
    weights: Array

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
        )

    @property
    def capacity(self) -> int:
        return self.indices.size

    @property
    def used(self) -> Array:
        return jnp.arange(self.capacity) < self.size

    def holding(
        self, X: DenseMatrix, wanted: Array, weights: Array, reweigh: Array, centre: bool
    ) -> "ColumnCache":
        """The cache with the `wanted` columns added; unchanged if they exceed its capacity.

        The Gram matrix is extended under its old weights, unless `reweigh` asks for the new ones.
        """
        fits = count(wanted) <= self.capacity
        grown = self.size + count(wanted & ~self.held)
        wasteful = reweigh & (_blocks(grown) > _blocks(count(wanted)))
        restart = fits & ((grown > self.capacity) | wasteful)
        reweigh = fits & (reweigh | restart)
        kept, held = jnp.where(restart, 0, self.size), self.held & ~restart
        added = wanted & ~held & fits
        size = kept + count(added)
        slots = jnp.arange(self.capacity)
        fresh = positions(added).at[slots - kept].get(mode="clip")
        indices = jnp.where(slots < kept, self.indices, jnp.where(slots < size, fresh, 0))

        def gather(block: Array, columns: Array) -> Array:
            chosen = read(indices.reshape(-1, BLOCK), block)
            return write(columns, block, X.array.at[:, chosen].get(mode="promise_in_bounds").T)

        first_changed = jnp.where(size > kept, kept // BLOCK, _blocks(size))
        columns = lax.fori_loop(first_changed, _blocks(size), gather, self.columns)
        weights = jnp.where(reweigh, weights, self.weights)
        first_stale = jnp.where(reweigh, 0, first_changed)
        gram = _fill_gram(self.gram, columns, weights, first_stale, _blocks(size), centre)
        return ColumnCache(columns, indices, size, held | added, gram, weights)

    def matvec(self, x: Array) -> Array:
        """The held columns times `x`, which has one entry per slot."""

        def add_block(block: Array, total: Array) -> Array:
            return total + matmul(read(x.reshape(-1, BLOCK), block), read(self.columns, block))

        return lax.fori_loop(0, _blocks(self.size), add_block, jnp.zeros_like(self.weights))


def _blocks(size: Array) -> Array:
    return (size + BLOCK - 1) // BLOCK


def _fill_gram(
    gram: Array, columns: Array, weights: Array, start: Array, stop: Array, centre: bool
) -> Array:
    """Compute the rows of blocks `start` to `stop` up to the diagonal, and mirror them."""

    def centred(block: Array) -> tuple[Array, Array]:
        raw = read(columns, block)
        means = matmul(raw, weights) / weights.sum() if centre else jnp.zeros_like(raw[:, 0])
        return raw - means[:, None] if centre else raw, means

    def fill_row(row: Array, gram: Array) -> Array:
        left, means = centred(row)
        left *= weights

        def fill_tile(column: Array, gram: Array) -> Array:
            tile = matmul(left, centred(column)[0].T)
            if centre:
                floor = constant_column_floor(jnp.diag(tile), means, weights)
                tile += jnp.diag(jnp.where(row == column, floor, 0))
            gram = lax.dynamic_update_slice(gram, tile, (row * BLOCK, column * BLOCK))
            return lax.dynamic_update_slice(gram, tile.T, (column * BLOCK, row * BLOCK))

        return lax.fori_loop(jnp.int32(0), row + 1, fill_tile, gram)

    return lax.fori_loop(start, stop, fill_row, gram)
