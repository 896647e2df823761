"""A sparse design matrix."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxprox._base import float_dtype, inexact_dtype, is_traced
from jaxprox.linalg._compressed import Compressed
from jaxprox.linalg._matrix import Design, Matrix
from jaxprox.linalg._operator import Products
from jaxprox.linalg._packing import (
    canonical_scipy,
    compress,
    from_entries,
    is_jax_sparse,
    is_scipy_sparse,
    jax_entries,
    to_scipy,
)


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

    def __init__(self, X: Any, *, dtype: Any = None) -> None:
        if not (is_scipy_sparse(X) or is_jax_sparse(X)):
            raise TypeError(f"X must be a SciPy sparse, BCOO or BCSR matrix, not {type(X)}.")
        if X.ndim != 2:
            raise ValueError(f"X must have two dimensions, not shape {X.shape}.")
        dtype = float_dtype(X.dtype if dtype is None else dtype)
        if is_traced(X):
            values, i, j = jax_entries(X)
            self._set(_columns=from_entries(values.astype(dtype), j, i, *X.shape[::-1]))
        else:
            X = canonical_scipy(to_scipy(X) if is_jax_sparse(X) else X, dtype)
            self._set(_columns=compress(X.tocsc(), dtype=dtype))

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set(_columns=state["_columns"])  # version 0.1.0 could hold a copy by rows as well

    def __repr__(self) -> str:
        return f"SparseMatrix(shape={self.shape}, dtype={self.dtype})"

    @property
    def shape(self) -> tuple[int, int]:
        return self._columns.shape

    @property
    def dtype(self) -> Any:
        return self._columns.dtype

    def matvec(self, x: Array) -> Array:
        return self._columns.matvec(self._operand(x, self.shape[1]))

    def rmatvec(self, r: Array) -> Array:
        return self._columns.rmatvec(self._operand(r, self.shape[0]))

    def _operand(self, operand: Array, length: int) -> Array:
        operand = jnp.asarray(operand)
        if operand.shape[:1] != (length,):
            raise ValueError(f"The product needs {length} rows, not shape {operand.shape}.")
        return operand.astype(inexact_dtype(operand.dtype, self.dtype))

    def _design(self) -> Design:
        own = type(self).matvec, type(self).rmatvec
        inherited = own == (SparseMatrix.matvec, SparseMatrix.rmatvec)
        return self._columns if inherited else Products(self)


def sparse_matrix(columns: Compressed) -> SparseMatrix:
    return object.__new__(SparseMatrix)._replace(_columns=columns)
