"""Compressed sparse columns. Compressed rows are held as the columns of the transpose."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._base import by_rows, matmul, read, running_sums, scan, static
from jaxprox._engine import CsrView
from jaxprox.linalg._matrix import (
    Design,
    centred_gram,
    centred_square_sums,
    chosen_matvec,
    chosen_rmatvec,
    finite_squares,
)

_MAX_DENSE_ENTRIES = 2**24


class Compressed(Design):
    """The matrix whose column `j` holds `values[starts[j]:starts[j + 1]]` at `indices`.

    Those are sorted and distinct. Zeros at index zero follow the last column.

    Attributes:
        owners: The column of each entry, which only the JAX forms of the products need.
        row_order: What sorts the entries by row, and where each row then starts. Only an
            accelerator uses it, to sum rows without a scatter.
    """

    values: Array
    indices: Array
    starts: Array
    length: int = static()
    owners: Array | None = None
    row_order: tuple[Array, Array] | None = None
    is_held: ClassVar[bool] = True

    def __setstate__(self, state: dict[str, Any]) -> None:
        for field in ("power", "chunk"):  # of earlier versions, where they were always 1
            state.pop(field, None)
        self._set(**state)

    @property
    def num_columns(self) -> int:
        return self.starts.shape[-1] - 1

    @property
    def shape(self) -> tuple[int, int]:
        return self.length, self.num_columns

    @property
    def dtype(self) -> Any:
        return self.values.dtype

    def matvec(self, x: Array) -> Array:
        return chosen_matvec(self, None, x)

    def rmatvec(self, r: Array) -> Array:
        return chosen_rmatvec(self, None, r)

    def _wide_matvec(self, x: Array) -> Array:
        terms = by_rows(self.values, _at(x, self.entry_columns()))

        def scattered() -> Array:
            return jax.ops.segment_sum(terms, self.indices, self.length)

        if self.row_order is None:  # sorting would cost a single product more than it gains
            return scattered()
        order, starts = self.row_order
        return lax.platform_dependent(
            cpu=scattered,
            default=lambda: _sums_of_runs(_at(terms, order), _at(self.indices, order), starts),
        )

    def _wide_rmatvec(self, r: Array) -> Array:
        terms, owners = by_rows(self.values, _at(r, self.indices)), self.entry_columns()
        return lax.platform_dependent(
            cpu=lambda: jax.ops.segment_sum(terms, owners, self.num_columns, True),
            default=lambda: _sums_of_runs(terms, owners, self.starts),
        )

    def entry_columns(self) -> Array:
        return _runs(self.starts[1:-1], self.values.size) if self.owners is None else self.owners

    def with_owners(self) -> "Compressed":
        return self._replace(owners=self.entry_columns())

    def prepared(self) -> "Compressed":
        rows, order = lax.sort_key_val(self.indices, lax.iota(jnp.uint32, self.indices.size))
        starts = jnp.searchsorted(rows, lax.iota(rows.dtype, self.length + 1), method="sort")
        return self.with_owners()._replace(row_order=(order, starts))

    def cheap_columns(self) -> int:
        return self.num_columns // 64

    def times_columns(self, factors: Array) -> "Compressed":
        return self._replace(values=self.values * _at(factors, self.entry_columns()))

    def square_sums(self, weights: Array, centre: bool) -> Array:
        sums = self._replace(values=finite_squares(self.values)).rmatvec(weights)
        return centred_square_sums(self, sums, weights) if centre else sums

    def gram_cost(self) -> float:
        n, p = self.shape
        return 2 + min(self.values.shape[-1] / n / 2, p / 16)

    def _wide_gram(self, weights: Array, centre: bool) -> Array:
        """By making as many rows dense at a time as memory allows."""
        (n, p), owners = self.shape, self.entry_columns()
        height = math.ceil(n / math.ceil(n * p / _MAX_DENSE_ENTRIES))
        values = self.values * _at(jnp.sqrt(weights), self.indices)

        def add_rows(total: Array, first: Array) -> tuple[Array, None]:
            rows = self.indices - first  # unsigned, so that earlier ones fall out of range too
            dense = jnp.zeros((p, height), values.dtype).at[owners, rows].add(values, mode="drop")
            return total + matmul(dense, dense.T), None

        firsts = np.arange(0, n, height, dtype=np.uint32)
        gram = scan(add_rows, jnp.zeros((p, p), values.dtype), firsts)[0]
        return centred_gram(self, gram, weights) if centre else gram

    def csr(self) -> CsrView:
        return CsrView(self.values, self.indices, self.starts, (self.num_columns, self.length))

    def on_host(self) -> Any:
        import scipy.sparse

        values, indices, starts = map(np.asarray, (self.values, self.indices, self.starts))
        indices, starts = indices[: starts[-1]].view(np.int32), starts.view(np.int32)
        return scipy.sparse.csc_array((values[: starts[-1]], indices, starts), self.shape)

    def by_columns(self) -> "Compressed":
        return self

    def window(self, number: Array, width: int) -> tuple[Array, Array]:
        """The indices and values of a column of at most `width` entries, filled up with zeros."""
        places = read(self.starts, number) + jnp.arange(width, dtype=self.starts.dtype)
        inside = places < read(self.starts, number + 1)
        indices, values = (a.at[places].get(mode="clip") for a in (self.indices, self.values))
        return indices, jnp.where(inside, values, 0)

    def column(self, number: Array) -> Array:
        indices, values = self.window(number, min(self.length, self.values.size))
        return jax.ops.segment_sum(values, indices, self.length)

    def take_rows(self, rows: Array) -> "Compressed":
        size, ranks = self.values.size, jnp.arange(rows.size, dtype=jnp.int32)
        renamed = _at(jnp.full(self.length, -1, jnp.int32).at[rows].set(ranks), self.indices)
        kept = (renamed >= 0) & (lax.iota(self.starts.dtype, size) < self.starts[-1])
        before = jnp.pad(jnp.cumsum(kept, dtype=self.starts.dtype), (1, 0))

        def packed(array: Array, fill: int = 0) -> Array:
            targets = jnp.where(kept, before[:-1], size)
            return jnp.full_like(array, fill).at[targets].set(array, mode="drop")

        indices = packed(renamed.astype(self.indices.dtype))
        owners = packed(self.entry_columns(), self.num_columns - 1)
        return Compressed(packed(self.values), indices, before[self.starts], rows.size, owners)


def _at(array: Array, indices: Array) -> Array:
    return array.at[indices].get(mode="promise_in_bounds")


@jax.jit
def _sums_of_runs(terms: Array, labels: Array, starts: Array) -> Array:
    """The sum of each `terms[starts[k]:starts[k + 1]]`, whose `labels` are `k`.

    A GPU would scatter by one atomic add for each entry, in an order that varies between runs.
    """
    ends = running_sums(terms, labels.astype(jnp.int32)).at[starts[1:] - 1].get(mode="clip")
    filled = lax.expand_dims(starts[1:] > starts[:-1], range(1, terms.ndim))
    return jnp.where(filled, ends, 0)


def _runs(starts: Array, size: int) -> Array:
    """For each of `size` places, how many of `starts` lie at or before it."""
    marks = jnp.zeros(size, jnp.uint32).at[starts].add(1, mode="drop")
    return jnp.cumsum(marks, dtype=jnp.uint32)
