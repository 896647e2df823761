"""A sparse design matrix."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._checks import float_dtype, is_traced
from jaxprox._engine import Entries
from jaxprox.linalg import _packing, _sparse_gram
from jaxprox.linalg._compressed import Compressed, combine_lines, dot_lines, product, wide_product
from jaxprox.linalg._dtypes import common_dtype
from jaxprox.linalg._kernel import by_platform
from jaxprox.linalg._matrix import Matrix, centred_gram, centred_square_sums

_MAX_GRAM_COLUMNS = 1024
_ENTRIES_PER_VISIT = 4


class SparseMatrix(Matrix):
    """A sparse matrix that passes through `jit`, `vmap` and `grad` as a pytree.

    Losses pack sparse input themselves. Pack it first to hand it to a jitted function, or to
    share the work between losses. Duplicate entries are summed. Storage is rounded up, so matrices
    of one shape and about the same number of entries share a compiled program.

    Args:
        X: A SciPy sparse matrix or array in any format, or a JAX BCOO or BCSR matrix.
        dtype: The type of the entries. By default that of `X`, if it is a float.

    >>> import jax, jax.numpy as jnp, scipy.sparse
    >>> X = SparseMatrix(scipy.sparse.csr_array([[1.0, 0.0], [2.0, 3.0]]))
    >>> jax.jit(lambda X, x: X.matvec(x))(X, jnp.ones(2)).tolist()
    [1.0, 5.0]
    """

    _columns: Compressed
    _rows: Compressed | None  # a second copy, kept where the Gram matrix is small
    _has_entries: ClassVar[bool] = True

    def __init__(self, X: Any, *, dtype: Any = None) -> None:
        if not (_packing.is_scipy_sparse(X) or _packing.is_jax_sparse(X)):
            raise TypeError(f"X must be a SciPy sparse, BCOO or BCSR matrix, not {type(X)}.")
        if X.ndim != 2:
            raise ValueError(f"X must have two dimensions, not shape {X.shape}.")
        dtype = float_dtype(X.dtype if dtype is None else dtype)
        n, p = X.shape
        keep_rows = keeps_rows(n, p)
        if is_traced(X):
            values, i, j = _packing.jax_entries(X)
            columns = _packing.from_entries(values.astype(dtype), j, i, p, n)
            rows = _packing.from_entries(values.astype(dtype), i, j, n, p) if keep_rows else None
        else:
            X = _packing.to_scipy(X) if _packing.is_jax_sparse(X) else X
            X = _packing.canonical_scipy(X, dtype)
            columns = jax.device_put(_packing.from_scipy(X.tocsc(), dtype, X.nnz))
            rows = (
                jax.device_put(_packing.from_scipy(X.tocsr(), dtype, X.nnz)) if keep_rows else None
            )
        self._set(_columns=columns, _rows=rows)

    @staticmethod
    def _of(columns: Compressed, rows: Compressed | None) -> "SparseMatrix":
        return object.__new__(SparseMatrix)._replace(_columns=columns, _rows=rows)

    def _with_room(self, entries: int) -> "SparseMatrix":
        """The same concrete matrix, in storage for at least so many entries."""

        def widened(lines: Compressed | None) -> Any:
            if lines is None or lines.values.size >= entries:
                return lines
            values, indices = (
                jax.device_put(np.pad(array, (0, entries - array.size)))
                for array in (lines.values, lines.indices)
            )
            return lines._replace(values=values, indices=indices)

        return self._of(widened(self._columns), widened(self._rows))

    def __repr__(self) -> str:
        return f"SparseMatrix(shape={self.shape}, dtype={self.dtype})"

    @property
    def shape(self) -> tuple[int, int]:
        return self._columns.length, self._columns.num_lines

    @property
    def dtype(self) -> Any:
        return self._columns.values.dtype

    def matvec(self, x: Array) -> Array:
        return product(False, self._columns, self._operand(x, self.shape[1]))

    def rmatvec(self, r: Array) -> Array:
        return product(True, self._columns, self._operand(r, self.shape[0]))

    # Products with the first `size` of the columns `chosen`, at a cost that follows them on a CPU.
    # `x` is zero off those columns, and results there are unspecified.

    def _matvec_of(self, x: Array, chosen: Array, size: Array) -> Array:
        def wide(columns: Compressed, x: Array, *_: Array) -> Array:
            return wide_product(False, columns, x)

        return by_platform(self._columns, x, chosen, size, scalar=combine_lines, wide=wide)

    def _rmatvec_of(self, r: Array, chosen: Array, size: Array, power: int = 1) -> Array:
        """With every entry of the matrix raised to `power`."""

        def wide(columns: Compressed, r: Array, *_: Array) -> Array:
            return wide_product(True, columns, r)

        columns = self._columns._replace(power=power)
        return by_platform(columns, r, chosen, size, scalar=dot_lines, wide=wide)

    def _operand(self, operand: Array, length: int) -> Array:
        operand = jnp.asarray(operand)
        if operand.shape[:1] != (length,):
            raise ValueError(f"The product needs {length} rows, not shape {operand.shape}.")
        return operand.astype(common_dtype(operand.dtype, self.dtype))

    def _astype(self, dtype: Any) -> "SparseMatrix":
        def cast(leaf: Array) -> Array:
            return leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf

        return jax.tree.map(cast, self)

    def _for_engine(self) -> Entries:
        return Entries(self._columns.values, self._columns.indices, self._columns.starts)

    def _square_sums(self, weights: Array, centre: bool) -> Array:
        sums = product(True, self._columns._replace(power=2), weights)
        return centred_square_sums(self, sums, weights) if centre else sums

    def _take_rows(self, rows: Array) -> "SparseMatrix":
        return self._of(self._columns.take(rows), None)

    def _by_columns(self) -> Compressed:
        return self._columns

    def _column_costs(self) -> Array:
        """The time of a visit to each column, in units of one entry."""
        return jnp.diff(self._columns.starts).astype(jnp.float32) + _ENTRIES_PER_VISIT

    def _gram_cost(self) -> float:
        if self._rows is None:
            return float("inf")
        return _sparse_gram.gram_cost(self._rows.values.shape[-1], *self.shape)

    def _gram(self, weights: Array, centre: bool) -> Array:
        assert self._rows is not None
        gram = _sparse_gram.gram(self._rows, weights)
        return centred_gram(self, gram, weights) if centre else gram


def keeps_rows(n: int, p: int) -> bool:
    return p <= min(_MAX_GRAM_COLUMNS, 2 * n)
