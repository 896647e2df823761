"""A dense design matrix."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._control import fori_loop
from jaxprox.linalg._kernel import matmul
from jaxprox.linalg._matrix import Matrix

# Columns that a matrix product handles in the time of one pass over memory.
_COLUMNS_PER_PASS = 16
_TILE_ENTRIES = 2**17


class DenseMatrix(Matrix):
    array: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.array.shape[-2], self.array.shape[-1]

    @property
    def dtype(self) -> Any:
        return self.array.dtype

    def matvec(self, x: Array) -> Array:
        return matmul(self.array, x)

    def rmatvec(self, r: Array) -> Array:
        return matmul(r.T, self.array).T  # `X.T @ r` would transpose X in memory

    def _astype(self, dtype: Any) -> "DenseMatrix":
        return DenseMatrix(self.array.astype(dtype))

    def _square_sums(self, weights: Array, centre: bool) -> Array:
        if weights.ndim > 1:
            return lax.map(lambda column: self._square_sums(column, centre), weights.T).T
        if not centre:
            return jnp.sum(weights[:, None] * self.array**2, axis=0)
        means = self.rmatvec(weights) / weights.sum()
        sums = jnp.sum(weights[:, None] * (self.array - means) ** 2, axis=0)
        return sums + constant_column_floor(sums, means, weights)

    def _gram_cost(self) -> float:
        return 2 + self.shape[1] / _COLUMNS_PER_PASS

    def _gram(self, weights: Array, centre: bool) -> Array:
        means = self.rmatvec(weights) / weights.sum() if centre else jnp.zeros((), self.dtype)

        # Each device's rows get an axis of their own, so that a tile moves none of them.
        n, p = self.shape
        parts = math.gcd(n, jax.device_count())
        arrays = self.array.reshape(parts, -1, p), weights.reshape(parts, -1)

        def of_rows(start: Array | int, number: int) -> Array:
            rows, weights = (lax.dynamic_slice_in_dim(a, start, number, axis=1) for a in arrays)
            scaled = (rows - means) * jnp.sqrt(weights)[..., None]
            return matmul(scaled.mT, scaled)

        # A tile at a time stays in the cache, and spares a copy of the matrix.
        height = max(_TILE_ENTRIES // p, 256, p // 2)
        whole = (n // parts - 1) // height
        gram = of_rows(whole * height, n // parts - whole * height)
        if whole:
            gram = fori_loop(0, whole, lambda k, total: total + of_rows(k * height, height), gram)
        gram = gram.sum(axis=0)
        if not centre:
            return gram
        return gram + jnp.diag(constant_column_floor(jnp.diag(gram), means, weights))


def constant_column_floor(square_sums: Array, means: Array, weights: Array) -> Array:
    """Curvature to give the columns that centring has reduced to rounding noise."""
    eps = jnp.finfo(means.dtype).eps
    size = weights.sum() * means**2
    return jnp.where(square_sums <= (32 * eps) ** 2 * size, eps * size, 0)
