"""A symmetric matrix stored as its lower triangle, row after row; its determinant and inverse."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._base import inner, matmul
from jaxprox._engine import kernel

MAX_ORDER = 2**15  # positions in a triangle, and twice those, fit in 32 bits


def order_of(triangle: Array) -> int:
    return math.isqrt(2 * triangle.shape[-1])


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


def diagonal_of(triangle: Array) -> Array:
    return triangle[row_start(jnp.arange(1, order_of(triangle) + 1, dtype=jnp.int32)) - 1]


def pack(matrix: Array) -> Array:
    rows, columns = rows_and_columns(len(matrix))
    return jnp.ravel(matrix).at[rows * len(matrix) + columns].get(mode="promise_in_bounds")


def unpack(triangle: Array) -> Array:
    i, j = jnp.indices((order_of(triangle),) * 2, jnp.int32)
    places = row_start(jnp.maximum(i, j)) + jnp.minimum(i, j)
    return jnp.asarray(triangle).at[places].get(mode="promise_in_bounds")


def sandwich(outer: Array, triangle: Array) -> Array:
    """The triangle of `W M W`, from those of `W` and `M`."""
    return pack(matmul(unpack(outer), matmul(unpack(triangle), unpack(outer))))


@jax.custom_jvp
def log_determinant(triangle: Array) -> Array:
    """NaN unless the matrix is positive definite."""
    return _log_determinant(triangle)


@log_determinant.defjvp
def _log_determinant_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (triangle,) = primals
    gradient = multiplicity(order_of(triangle)).astype(triangle.dtype) * inverse(triangle)
    return log_determinant(*primals), inner(gradient, *tangents)


@jax.custom_jvp
def inverse(triangle: Array) -> Array:
    """The triangle of the inverse; NaN unless the matrix is positive definite."""
    return _inverse(triangle)


@inverse.defjvp
def _inverse_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    result = inverse(*primals)
    return result, -sandwich(result, *tangents)


def _cholesky(triangle: Array) -> Array:
    return lax.linalg.cholesky(unpack(triangle), symmetrize_input=False)


@kernel("log_determinant")
def _log_determinant(triangle: Array) -> Array:
    return 2 * jnp.log(jnp.diag(_cholesky(triangle))).sum()


@kernel("inverse")
def _inverse(triangle: Array) -> Array:
    factor = _cholesky(triangle)
    eye = jnp.eye(len(factor), dtype=factor.dtype)
    root = lax.linalg.triangular_solve(factor, eye, left_side=True, lower=True)
    return pack(matmul(root.T, root))
