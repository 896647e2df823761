"""A dense design matrix."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxprox._base import by_rows, lockstep, matmul, read
from jaxprox._engine import CsrView, call, kernel
from jaxprox.linalg._matrix import Design, centred_square_sums, finite_squares

# Columns that a matrix product handles in the time of one pass over memory.
_COLUMNS_PER_PASS = 16
_CACHED_ENTRIES = 2**17
_CAPACITIES, _WIDE_CAPACITY = (128, 256, 512), 2048


class DenseMatrix(Design):
    array: Array
    is_held: ClassVar[bool] = True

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

    _wide_matvec, _wide_rmatvec = matvec, rmatvec

    def matvec_on_engine(self, x: Array) -> Array:
        return super().matvec_on_engine(x) if x.ndim == 1 else self.matvec(x)

    def gains_from_blocks(self) -> bool:
        return self.array.size >= _CACHED_ENTRIES

    def times_columns(self, factors: Array) -> "DenseMatrix":
        return self._replace(array=self.array * factors[None])

    def square_sums(self, weights: Array, centre: bool) -> Array:
        if weights.ndim == 1 and not lockstep.value:
            if not centre:
                return _plain_square_sums(self, weights)
            means = self._means(weights, centre)
            sums = by_rows(weights, finite_squares(self.array - means[None])).sum(axis=0)
            return sums + _constant_floor(sums, means, weights)
        if not centre:
            return DenseMatrix(finite_squares(self.array)).rmatvec(weights)
        # Plain means of the rows that count: weighted ones would copy X for each of a batch.
        counted = (weights > 0).reshape(len(weights), -1).any(axis=1)
        counted = _for_any_member(counted) if lockstep.value else counted
        means = self._means(counted.astype(self.dtype), centre)
        shifted = DenseMatrix(self.array - means[None])
        sums = centred_square_sums(shifted, shifted.square_sums(weights, False), weights)
        return sums + _constant_floor(sums, lax.expand_dims(means, range(1, sums.ndim)), weights)

    def gram_cost(self) -> float:
        return 2 + self.shape[1] / _COLUMNS_PER_PASS

    def _wide_gram(self, weights: Array, centre: bool) -> Array:
        means = self._means(weights, centre)
        scaled = by_rows(jnp.sqrt(weights), self.array - means[None])
        gram = matmul(scaled.T, scaled)
        return gram + jnp.diag(_constant_floor(jnp.diag(gram), means, weights))

    def _means(self, weights: Array, centre: bool) -> Array:
        return (
            self.rmatvec(weights) / weights.sum()
            if centre
            else jnp.zeros(self.shape[1], self.dtype)
        )

    def csr(self) -> CsrView:
        return CsrView(self.array, None, None, self.shape)

    def on_host(self) -> np.ndarray:
        return np.asarray(self.array)

    def by_columns(self) -> "DenseMatrix":
        return DenseMatrix(self.array.T)

    def column(self, number: Array) -> Array:
        return read(self.array, number)

    def take_rows(self, rows: Array) -> "DenseMatrix":
        return DenseMatrix(self.array[rows])

    def capacity(self) -> int:
        """So many that their Gram matrix costs four passes over all, or more if X is very wide."""
        p = self.shape[1]
        if p >= 4 * _WIDE_CAPACITY:
            return _WIDE_CAPACITY
        return max((c for c in _CAPACITIES if c * c <= 4 * _COLUMNS_PER_PASS * p), default=0)

    def take_columns(self, columns: Array, used: Array) -> "DenseMatrix":
        return DenseMatrix(jnp.where(used[None], self.array[:, columns], 0))


@custom_vmap
def _for_any_member(mask: Array) -> Array:
    return mask


@_for_any_member.def_vmap
def _among_members(size: int, batched: Any, masks: Array) -> tuple[Array, bool]:
    return _for_any_member(masks.any(axis=0)), False


@kernel(lambda X, weights: call("square_sums", X=X._astype(weights.dtype), weights=weights))
def _plain_square_sums(X: DenseMatrix, weights: Array) -> Array:
    return by_rows(weights, finite_squares(X.array)).sum(axis=0)


def _constant_floor(square_sums: Array, means: Array, weights: Array) -> Array:
    """Curvature to give the columns that centring has reduced to rounding noise."""
    eps = jnp.finfo(means.dtype).eps
    size = weights.sum() * means**2
    return jnp.where(square_sums <= (32 * eps) ** 2 * size, eps * size, 0)
