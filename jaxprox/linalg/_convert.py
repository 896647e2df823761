"""Any design matrix a user may hold, as a `Matrix`."""

from typing import Any

import jax
import numpy as np

from jaxprox._base import as_numbers, float_dtype, home_of, is_mapped, refuse_categories, to_device
from jaxprox.linalg._dense import DenseMatrix
from jaxprox.linalg._matrix import Matrix
from jaxprox.linalg._packing import canonical_scipy, compress, is_jax_sparse, is_scipy_sparse
from jaxprox.linalg._recentre import on_host, recentred, without_wild_entries
from jaxprox.linalg._sparse import SparseMatrix, sparse_matrix


def as_matrix(X: Any, *, capacity: int = 0) -> Matrix:
    """SciPy's sparse matrices get storage for at least `capacity` entries."""
    X = unrounded(X)
    if isinstance(X, Matrix):
        return X
    if is_mapped(X) and X.dtype == float_dtype(X.dtype):  # a CPU reads it in place
        return DenseMatrix(jax.device_put(X, may_alias=True))
    if not is_scipy_sparse(X):
        return DenseMatrix(to_device(X, float_dtype(X.dtype)))
    if not capacity:
        return SparseMatrix(X)
    dtype = float_dtype(X.dtype)
    return sparse_matrix(compress(canonical_scipy(X, dtype).tocsc(), capacity, dtype))


def unrounded(X: Any) -> Any:
    """A `Matrix`, a SciPy sparse matrix or an array, which has all the digits of `X`."""
    if isinstance(X, Matrix):
        return X
    if is_jax_sparse(X):
        return SparseMatrix(X)
    refuse_categories(X)
    if hasattr(X, "sparse"):  # a data frame whose columns are all sparse
        return X.sparse.to_coo()
    if callable(X):
        raise TypeError("Wrap a matrix-free X, written in JAX, in jaxprox.linalg.LinearOperator.")
    X = X if is_scipy_sparse(X) else as_numbers(X, "X")
    check_matrix(X)
    return X


def as_design(X: Any, ignored: Any, centre: bool) -> tuple[Matrix, np.ndarray | None]:
    """An `unrounded` matrix as a loss holds it, and what was taken from its columns, if anything.

    Args:
        ignored: A mask of the rows that have no weight, or None.
        centre: Whether a common shift of all rows makes no difference to the loss.
    """
    ignored = ignored if isinstance(ignored, np.ndarray) and not ignored.all() else None
    if (ignored is None and not centre) or (given := on_host(X)) is None:
        return as_matrix(X), None
    rows = None if ignored is None else np.flatnonzero(~ignored)
    host, origins = recentred(given, rows) if centre else (given, None)
    host = host if ignored is None else without_wild_entries(host, ignored)
    if host is given and isinstance(X, Matrix | jax.Array):
        return as_matrix(X), None
    home = home_of(X)
    return as_matrix(host) if home is None else jax.device_put(as_matrix(host), home), origins


def in_dtype(X: Matrix, dtype: Any) -> Matrix:
    return X._astype(dtype)


def check_matrix(X: Any, name: str = "X") -> None:
    if X.ndim != 2:
        raise ValueError(
            f"{name} must have shape (samples, features), not {X.shape}. "
            f"Use {name}.reshape(-1, 1) for a single feature."
        )
