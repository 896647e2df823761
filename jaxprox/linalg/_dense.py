"""A dense design matrix."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._control import fori_loop
from jaxprox._engine import Entries
from jaxprox._lockstep import lockstep
from jaxprox._pytree import Struct
from jaxprox.linalg._kernel import by_rows, matmul, read, summed
from jaxprox.linalg._matrix import Matrix, Terms, centred_square_sums

# Columns that a matrix product handles in the time of one pass over memory.
_COLUMNS_PER_PASS = 16
_TILE_ENTRIES = 2**17


class DenseLines(Struct):
    """The rows of `array`, as `Lines`."""

    array: Array

    def dot_terms(self, line: Array, terms: Terms) -> Array:
        return summed(by_rows(read(self.array, line), terms(lambda whole: whole)))

    def add(self, line: Array, scale: Array, vector: Array) -> Array:
        def once(_: Array, vector: Array) -> Array:
            column = lax.expand_dims(read(self.array, line), range(1, vector.ndim))
            return vector + scale[None] * column

        return fori_loop(jnp.int32(0), jnp.any(scale != 0).astype(jnp.int32), once, vector)


class DenseMatrix(Matrix):
    array: Array
    _has_entries: ClassVar[bool] = True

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

    def _for_engine(self) -> Entries:
        return Entries(self.array)

    def _square_sums(self, weights: Array, centre: bool) -> Array:
        if lockstep.value:
            return self._shared_square_sums(weights, centre)
        if weights.ndim > 1:
            return lax.map(lambda column: self._square_sums(column, centre), weights.T).T
        means = self._means(weights, centre)

        def of_rows(rows: Array, weights: Array) -> Array:
            return matmul(weights[:, None], (rows - lax.broadcast_to_rank(means, 3)) ** 2)[:, 0]

        sums = self._sum_over_tiles(of_rows, weights, 16)
        return sums + constant_column_floor(sums, means, weights) if centre else sums

    def _shared_square_sums(self, weights: Array, centre: bool) -> Array:
        """About the plain means, since weighted ones would take a copy of X for each member."""
        if not centre:
            return DenseMatrix(self.array**2).rmatvec(weights)
        means = self.array.mean(axis=0)
        shifted = self.array - means[None]
        sums = centred_square_sums(
            DenseMatrix(shifted), DenseMatrix(shifted**2).rmatvec(weights), weights
        )
        means = lax.expand_dims(means, range(1, sums.ndim))
        return sums + constant_column_floor(sums, means, weights)

    def _take_rows(self, rows: Array) -> "DenseMatrix":
        return DenseMatrix(self.array[rows])

    def _by_columns(self) -> DenseLines:
        return DenseLines(self.array.T)

    def _gains_from_blocks(self) -> bool:
        return self.array.size >= _TILE_ENTRIES

    def _gram_cost(self) -> float:
        return 2 + self.shape[1] / _COLUMNS_PER_PASS

    def _gram(self, weights: Array, centre: bool) -> Array:
        means = self._means(weights, centre)

        def of_rows(rows: Array, weights: Array) -> Array:
            scaled = (rows - lax.broadcast_to_rank(means, 3)) * jnp.sqrt(weights)[..., None]
            return matmul(scaled.mT, scaled)

        gram = self._sum_over_tiles(of_rows, weights, max(256, self.shape[1] // 2))
        if not centre:
            return gram
        return gram + jnp.diag(constant_column_floor(jnp.diag(gram), means, weights))

    def _means(self, weights: Array, centre: bool) -> Array:
        return self.rmatvec(weights) / weights.sum() if centre else jnp.zeros((), self.dtype)

    def _sum_over_tiles(
        self, of_rows: Callable[[Array, Array], Array], weights: Array, min_height: int
    ) -> Array:
        """A tile of rows at a time stays in the cache, and spares a copy of the matrix.

        Each device's rows get a leading axis of their own, so that a tile moves none of them.
        """
        n, p = self.shape
        parts = math.gcd(n, jax.device_count())
        arrays = self.array.reshape(parts, -1, p), weights.reshape(parts, -1)

        def of_tile(start: Array | int, number: int) -> Array:
            return of_rows(*(lax.dynamic_slice_in_dim(a, start, number, axis=1) for a in arrays))

        height = max(_TILE_ENTRIES // p, min_height)
        whole = (n // parts - 1) // height
        total = of_tile(whole * height, n // parts - whole * height)
        if whole:
            total = fori_loop(0, whole, lambda k, at: at + of_tile(k * height, height), total)
        return total.sum(axis=0)


def constant_column_floor(square_sums: Array, means: Array, weights: Array) -> Array:
    """Curvature to give the columns that centring has reduced to rounding noise."""
    eps = jnp.finfo(means.dtype).eps
    size = weights.sum() * means**2
    return jnp.where(square_sums <= (32 * eps) ** 2 * size, eps * size, 0)
