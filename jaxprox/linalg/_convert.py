"""Any design matrix a user may hold, as a `Matrix`."""

from typing import Any

from jaxprox._base import as_numbers, float_dtype, refuse_categories, to_device
from jaxprox.linalg._dense import DenseMatrix
from jaxprox.linalg._matrix import Matrix
from jaxprox.linalg._packing import canonical_scipy, is_jax_sparse, is_scipy_sparse, lines_of
from jaxprox.linalg._sparse import SparseMatrix, sparse_matrix


def as_matrix(X: Any, *, room: int = 0) -> Matrix:
    """SciPy's sparse matrices get storage for at least `room` entries."""
    if isinstance(X, Matrix):
        return X
    refuse_categories(X)
    if room and is_scipy_sparse(X):
        return sparse_matrix(
            lines_of(canonical_scipy(X, float_dtype(X.dtype)).tocsc(), room, float_dtype(X.dtype))
        )
    if is_scipy_sparse(X) or is_jax_sparse(X):
        return SparseMatrix(X)
    if hasattr(X, "sparse"):  # a data frame whose columns are all sparse
        return SparseMatrix(X.sparse.to_coo())
    if callable(X):
        raise TypeError("Wrap a matrix-free X, written in JAX, in jaxprox.linalg.LinearOperator.")
    array = as_numbers(X, "X")
    check_matrix(array)
    return DenseMatrix(to_device(array, float_dtype(array.dtype)))


def in_dtype(X: Matrix, dtype: Any) -> Matrix:
    return X._astype(dtype)


def check_matrix(X: Any, name: str = "X") -> None:
    if X.ndim != 2:
        raise ValueError(
            f"{name} must have shape (samples, features), not {X.shape}. "
            f"Use {name}.reshape(-1, 1) for a single feature."
        )
