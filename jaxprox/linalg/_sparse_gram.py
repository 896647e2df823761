"""The Gram matrix of a sparse matrix with few columns, from its rows."""

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.linalg._compressed import Compressed
from jaxprox.linalg._kernel import by_platform, kernel, matmul, read, write

_TILE_ROWS = 512
_FLOPS_PER_PAIR = 128  # what a dense product does in the time of one scattered update


def gram_cost(entries: int, rows: int, columns: int) -> float:
    """The time of `gram` in units of one product."""
    return min(_pair_work(entries, rows), _tile_work(entries, rows, columns)) / entries


def gram(rows: Compressed, weights: Array) -> Array:
    """`X.T @ diag(weights) @ X`."""
    entries = rows.values.size
    if _tile_work(entries, rows.num_lines, rows.length) < _pair_work(entries, rows.num_lines):
        return _by_tiles(rows, weights)
    return by_platform(rows, weights, scalar=_by_pairs, wide=_by_tiles)


def _pair_work(entries: int, rows: int) -> float:
    return entries * (entries / rows + 1) / 2


def _tile_work(entries: int, rows: int, columns: int) -> float:
    return 2 * entries + 2 * rows * columns**2 / _FLOPS_PER_PAIR


def _by_pairs(rows: Compressed, weights: Array) -> Array:
    lower = _lower_triangle(rows, weights).reshape(rows.length, rows.length)
    return lower + jnp.tril(lower, -1).T


@kernel
def _lower_triangle(rows: Compressed, weights: Array) -> Array:
    def add_row(i: Array, lower: Array) -> Array:
        start, stop = rows.span(i)

        def add_entry(k: Array, lower: Array) -> Array:
            scale = read(weights, i) * read(rows.values, k)
            offset = read(rows.indices, k) * rows.length

            def visit(lower: Array, entries: list[tuple[Array, Array]]) -> Array:
                for j, value in entries:
                    lower = write(lower, offset + j, read(lower, offset + j) + scale * value)
                return lower

            return rows.fold(start, k + 1, visit, lower)

        return lax.fori_loop(start, stop, add_entry, lower)

    zeros = jnp.zeros(rows.length**2, weights.dtype)
    return lax.fori_loop(jnp.int32(0), jnp.int32(rows.num_lines), add_row, zeros)


def _by_tiles(rows: Compressed, weights: Array) -> Array:
    """Make a few rows dense at a time, and multiply those."""
    height = min(_TILE_ROWS, -(-rows.num_lines // 2))
    roots = jnp.pad(jnp.sqrt(weights), (0, -rows.num_lines % height)).reshape(-1, height)

    def add_tile(total: Array, tile: tuple[Array, Array]) -> tuple[Array, None]:
        dense = by_platform(rows, *tile, scalar=_dense_tile, wide=_wide_dense_tile)
        return total + matmul(dense, dense.T), None

    firsts = height * jnp.arange(len(roots), dtype=jnp.int32)
    return lax.scan(add_tile, jnp.zeros((rows.length,) * 2, weights.dtype), (firsts, roots))[0]


@kernel
def _dense_tile(rows: Compressed, first: Array, scales: Array) -> Array:
    """The transpose of the scaled rows from `first` on."""
    height = scales.size

    def add_row(i: Array, tile: Array) -> Array:
        def add_entry(k: Array, tile: Array) -> Array:
            value = read(scales, i) * read(rows.values, k)
            return write(tile, read(rows.indices, k) * height + i, value)

        return lax.fori_loop(*rows.span(first + i), add_entry, tile)

    zeros = jnp.zeros(rows.length * height, scales.dtype)
    number = jnp.minimum(height, rows.num_lines - first)
    return lax.fori_loop(jnp.int32(0), number, add_row, zeros).reshape(rows.length, height)


def _wide_dense_tile(rows: Compressed, first: Array, scales: Array) -> Array:
    lines = first + jnp.arange(scales.size)
    starts, stops = (rows.starts.at[lines + k].get(mode="clip") for k in (0, 1))
    entries = starts + jnp.arange(rows.length)[:, None]
    values = jnp.where(entries < stops, rows.values[entries] * scales, 0)
    return jnp.zeros_like(values).at[rows.indices[entries], lines - first].add(values)
