"""The determinant and inverse of a positive definite matrix, at the cost of its diagonal blocks.

Both take the triangle of the matrix, and give NaN if it is not positive definite.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array, lax

from jaxprox._control import fori_loop
from jaxprox.linalg._kernel import by_platform, inner, kernel, matmul, plus, read, write
from jaxprox.linalg._triangle import (
    block_ranges,
    lower,
    multiplicity,
    order_of,
    pack,
    padded,
    tile_of,
    unpack,
)


@jax.custom_jvp
def log_determinant(triangle: Array) -> Array:
    return _eliminate(triangle, False)


@log_determinant.defjvp
def _log_determinant_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (triangle,) = primals
    gradient = multiplicity(order_of(triangle)).astype(triangle.dtype) * inverse(triangle)
    return log_determinant(*primals), inner(gradient, *tangents)


@jax.custom_jvp
def inverse(triangle: Array) -> Array:
    """The triangle of the inverse."""
    return _eliminate(triangle, True)


@inverse.defjvp
def _inverse_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    result = inverse(*primals)
    return result, -sandwich(unpack(result), *tangents)


def sandwich(outer: Array, triangle: Array) -> Array:
    """The triangle of `outer · M · outer`, from that of `M`. `outer` may be padded."""
    return pack(matmul(outer, matmul(unpack(triangle, len(outer)), outer)), order_of(triangle))


@partial(jax.jit, static_argnums=1)
def _eliminate(triangle: Array, invert: bool) -> Array:
    def wide(triangle: Array) -> Array:
        order = order_of(triangle)
        factor = lax.linalg.cholesky(lower(triangle, order), symmetrize_input=False)
        if not invert:
            return 2 * jnp.log(jnp.diag(factor)).sum()
        eye = jnp.eye(order, dtype=factor.dtype)
        root = jax.scipy.linalg.solve_triangular(factor, eye, lower=True)
        return pack(matmul(root.T, root))

    return by_platform(triangle, scalar=partial(_by_tiles, invert=invert), wide=wide)


def _pivot(tile: Array) -> tuple[Array, Array]:
    """The log determinant, and the inverse of the Cholesky factor. It reads the lower triangle.

    LAPACK would start threads of its own, which fight XLA's and cost ten times the arithmetic.
    """
    reduced = _reduce_rows(tile.T)
    pivots = jnp.diag(reduced)
    pivots = jnp.where(pivots > 0, pivots, jnp.nan)
    unit = jnp.tril(reduced, -1) + jnp.eye(len(tile), dtype=tile.dtype)
    return jnp.log(pivots).sum(), lax.rsqrt(pivots)[:, None] * unit


@kernel
def _reduce_rows(matrix: Array) -> Array:
    """For `L D Lᵀ` in the upper triangle, `D` on the diagonal and `L⁻¹` below it."""
    size, columns = jnp.int32(len(matrix)), jnp.arange(len(matrix), dtype=jnp.int32)

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, row = carry

        def subtract(i: Array, matrix: Array) -> Array:
            factor = read(row, i) / read(row, k)
            return write(
                matrix, i, jnp.where(columns == k, -factor, read(matrix, i) - factor * row)
            )

        matrix = fori_loop(k + 1, size, subtract, matrix)
        return matrix, read(matrix, k + 1)

    return fori_loop(jnp.int32(0), size - 1, eliminate, (matrix, matrix[0]))[0]


def _by_tiles(triangle: Array, invert: bool) -> Array:
    """Symmetric Gauss-Jordan elimination, which ends with minus the inverse in the lower tiles.

    It skips the tiles that are zero, and without `invert` those before the pivot. JAX has no
    routine for the inverse, and two triangular solves take three times the arithmetic.
    """
    order = order_of(triangle)
    size, width = padded(order), tile_of(order)
    number = size // width
    matrix = lower(triangle, size) + jnp.diag(jnp.arange(size) >= order).astype(triangle.dtype)
    starts, stops = block_ranges(matrix)

    def eliminate(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        tiles, panel, total = carry
        first = read(starts, k * width) // width if invert else k + 1
        stop = (read(stops, k * width + width - 1) - 1) // width + 1
        log_det, root = _pivot(read(tiles, k * number + k))

        def beside(i: Array) -> Array:
            return jnp.maximum(i, k) * number + jnp.minimum(i, k)

        def scale(i: Array, panel: Array) -> Array:
            tile = read(tiles, beside(i))
            return write(panel, i, matmul(jnp.where(i < k, tile.T, tile), root.T))

        panel = _each_but(k, first, stop, scale, panel)

        def update_row(i: Array, tiles: Array) -> Array:
            left = read(panel, i)

            def update(j: Array, tiles: Array) -> Array:
                change = matmul(left, read(panel, j).T)
                return write(tiles, i * number + j, read(tiles, i * number + j) - change)

            tiles = _each_but(k, first, i + 1, update, tiles)
            if not invert:
                return tiles
            solved = matmul(left, root)
            return write(tiles, beside(i), jnp.where(i < k, solved.T, solved))

        tiles = _each_but(k, first, stop, update_row, tiles)
        if invert:
            tiles = write(tiles, k * number + k, -matmul(root.T, root))
        return tiles, panel, total + log_det

    tiles = matrix.reshape(number, width, number, width).swapaxes(1, 2).reshape(-1, width, width)
    start = tiles, jnp.zeros_like(tiles[:number]), jnp.zeros((), triangle.dtype)
    tiles, _, log_det = fori_loop(jnp.int32(0), jnp.int32(number), eliminate, start)
    if not invert:
        return log_det
    matrix = tiles.reshape(number, number, width, width).swapaxes(1, 2).reshape(size, size)
    return -pack(matrix, order)


def _each_but(skipped: Array, first: Array, stop: Array, body: Any, start: Array) -> Array:
    within = (first <= skipped) & (skipped < stop)
    return fori_loop(
        first,
        stop - within.astype(stop.dtype),
        lambda i, at: body(plus(i, within & (i >= skipped)), at),
        start,
    )
