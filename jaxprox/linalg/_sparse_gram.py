"""The Gram matrix of a sparse matrix with few columns, from its rows."""

import itertools

import jax.numpy as jnp
from jax import Array

from jaxprox._control import fori_loop, scan, while_loop
from jaxprox.linalg._compressed import Compressed
from jaxprox.linalg._kernel import by_platform, kernel, matmul, read, write

_TILE_ROWS = 512
_FLOPS_PER_PAIR = 64  # what a dense product does in the time of one scattered update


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
    upper = _upper_triangle(rows, weights).reshape(rows.length, rows.length)
    return jnp.triu(upper) + jnp.triu(upper, 1).T


@kernel
def _upper_triangle(rows: Compressed, weights: Array) -> Array:
    """Add up the outer products of the rows. What lands below the diagonal means nothing."""

    def add_row(i: Array, upper: Array) -> Array:
        start, stop = rows.span(i)

        def add_two(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            k, upper = carry
            firsts = [(j * rows.length, read(weights, i) * v) for j, v in rows.run(k, stop, 2)]

            def visit(upper: Array, entries: list[tuple[Array, Array]]) -> Array:
                for (j, value), (offset, scale) in itertools.product(entries, firsts):
                    upper = write(upper, offset + j, read(upper, offset + j) + scale * value)
                return upper

            return k + 2, rows.fold(k, stop, visit, upper, long_runs=False)

        return while_loop(lambda carry: carry[0] < stop, add_two, (start, upper))[1]

    zeros = jnp.zeros(rows.length**2, weights.dtype)
    return fori_loop(jnp.int32(0), jnp.int32(rows.num_lines), add_row, zeros)


def _by_tiles(rows: Compressed, weights: Array) -> Array:
    """Make a few rows dense at a time, and multiply those."""
    height = min(_TILE_ROWS, -(-rows.num_lines // 2))
    roots = jnp.pad(jnp.sqrt(weights), (0, -rows.num_lines % height)).reshape(-1, height)

    def add_tile(total: Array, tile: tuple[Array, Array]) -> tuple[Array, None]:
        dense = by_platform(rows, *tile, scalar=_dense_tile, wide=_wide_dense_tile)
        return total + matmul(dense, dense.T), None

    firsts = height * jnp.arange(len(roots), dtype=jnp.int32)
    return scan(add_tile, jnp.zeros((rows.length,) * 2, weights.dtype), (firsts, roots))[0]


@kernel
def _dense_tile(rows: Compressed, first: Array, scales: Array) -> Array:
    """The transpose of the scaled rows from `first` on."""
    height = scales.size

    def add_row(i: Array, tile: Array) -> Array:
        def add_entry(k: Array, tile: Array) -> Array:
            value = read(scales, i) * read(rows.values, k)
            return write(tile, read(rows.indices, k) * height + i.astype(jnp.uint32), value)

        return fori_loop(*rows.span(first + i), add_entry, tile)

    zeros = jnp.zeros(rows.length * height, scales.dtype)
    number = jnp.minimum(height, rows.num_lines - first)
    return fori_loop(jnp.int32(0), number, add_row, zeros).reshape(rows.length, height)


def _wide_dense_tile(rows: Compressed, first: Array, scales: Array) -> Array:
    lines = first + jnp.arange(scales.size, dtype=first.dtype)
    starts, stops = (rows.starts.at[lines + k].get(mode="clip") for k in (0, 1))
    entries = starts[None] + jnp.arange(rows.length, dtype=jnp.uint32)[:, None]
    values = jnp.where(entries < stops[None], rows.values[entries] * scales[None], 0)
    return (
        jnp.zeros_like(values)
        .at[rows.indices[entries].astype(jnp.int32), lines - first]
        .add(values)
    )
