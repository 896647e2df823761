"""A symmetric matrix stored as its lower triangle, row after row."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

TILE, BAND = 128, 16
MAX_ORDER = 2**15  # positions in a triangle, and twice those, fit in 32 bits


def order_of(triangle: Array) -> int:
    return math.isqrt(2 * triangle.shape[-1])


def padded(order: int) -> int:
    """The next order that splits into equal tiles of at most `TILE`, in multiples of `BAND`."""
    tiles = math.ceil(order / TILE)
    return tiles * BAND * math.ceil(order / tiles / BAND)


def tile_of(order: int) -> int:
    return padded(order) // math.ceil(order / TILE)


def row_start(row: Array) -> Array:
    return row * (row + 1) // 2


def rows_and_columns(order: int) -> tuple[Array, Array]:
    slots = jnp.arange(order * (order + 1) // 2, dtype=jnp.int32)
    rows = jnp.sqrt(2 * slots.astype(jnp.float32)).astype(jnp.int32)  # one too many at most
    rows -= (row_start(rows) > slots).astype(jnp.int32)
    return rows, slots - row_start(rows)


def multiplicity(order: int) -> Array:
    """How often each entry of the triangle occurs in the matrix."""
    rows, columns = rows_and_columns(order)
    return jnp.where(rows == columns, jnp.int8(1), jnp.int8(2))


def pack(matrix: Array, order: int | None = None) -> Array:
    """The lower triangle of the leading `order` rows."""
    rows, columns = rows_and_columns(len(matrix) if order is None else order)
    return matrix.ravel().at[rows * len(matrix) + columns].get(mode="promise_in_bounds")


def lower(triangle: Array, size: int) -> Array:
    """A lower triangular matrix of `size` rows, filled up with zeros."""
    rows = jnp.arange(size, dtype=jnp.int32)
    longer = jnp.pad(triangle, (0, size * (size + 1) // 2 - triangle.size))
    runs = jax.vmap(lambda start: lax.dynamic_slice_in_dim(longer, start, size))(row_start(rows))
    return jnp.tril(runs)


def unpack(triangle: Array, size: int | None = None) -> Array:
    half = lower(triangle, order_of(triangle) if size is None else size)
    return half + jnp.tril(half, -1).T


def block_ranges(lower: Array) -> tuple[Array, Array]:
    """For each row, the start and the stop of the diagonal block that it lies in."""
    rows = jnp.arange(len(lower), dtype=jnp.int32)
    leftmost = jnp.minimum(jnp.where(lower.astype(bool), rows, len(lower)).min(axis=1), rows)
    opens = lax.cummin(leftmost, reverse=True) == rows
    stops = lax.cummin(jnp.where(jnp.roll(opens, -1), rows + 1, len(lower)), reverse=True)
    return lax.cummax(jnp.where(opens, rows, 0)), stops
