"""Any design matrix a user may hold, as a `Matrix`."""

from typing import Any

from jaxprox._checks import as_numbers, float_dtype, to_device
from jaxprox.linalg._dense import DenseMatrix
from jaxprox.linalg._matrix import Matrix
from jaxprox.linalg._packing import is_jax_sparse, is_scipy_sparse
from jaxprox.linalg._sparse import SparseMatrix


def as_matrix(X: Any) -> Matrix:
    if isinstance(X, Matrix):
        return X
    if is_scipy_sparse(X) or is_jax_sparse(X):
        return SparseMatrix(X)
    if hasattr(X, "sparse"):  # a data frame whose columns are all sparse
        return SparseMatrix(X.sparse.to_coo())
    if callable(X):
        raise TypeError("Wrap a matrix-free X, written in JAX, in jaxprox.linalg.LinearOperator.")
    array = as_numbers(X, "X")
    check_matrix(array)
    return DenseMatrix(to_device(array, float_dtype(array.dtype)))


def check_matrix(X: Any, name: str = "X") -> None:
    if X.ndim != 2:
        raise ValueError(
            f"{name} must have shape (samples, features), not {X.shape}. "
            f"Use {name}.reshape(-1, 1) for a single feature."
        )
