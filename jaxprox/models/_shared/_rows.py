"""Features and labels by row, for models with too many outputs to score every row at once."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from jaxprox._base import (
    as_numbers,
    float_dtype,
    inexact_dtype,
    is_finite,
    is_traced,
    matmul,
    refuse_categories,
    require,
)
from jaxprox._engine import kernel
from jaxprox.linalg import (
    Compressed,
    Matrix,
    SparseMatrix,
    as_matrix,
    canonical_scipy,
    check_matrix,
    compress,
    design_of,
    from_entries,
    is_jax_sparse,
    jax_entries,
    to_scipy,
)

Rows = Array | Compressed

_BLOCK_ENTRIES, _WIDE_ENTRIES = 2**18, 2**22


def on_host(X: Any, name: str = "X") -> Any:
    """A canonical SciPy CSR array or a NumPy array of finite floats, which may share memory."""
    if is_traced(X):
        raise TypeError(
            f"{name} must be concrete, since the size of a sparse model depends on the data. Fit "
            "outside jit, vmap and grad; the fitted model works inside them."
        )
    refuse_categories(X, name)
    if isinstance(X, SparseMatrix):
        X = design_of(X).on_host()
    elif isinstance(X, Matrix) or callable(X):
        raise TypeError(f"{name} must be an array or a sparse matrix, not {type(X).__name__}.")
    sparse = scipy.sparse.issparse(X := _numpy_or_scipy(X, name))
    check_matrix(X, name)
    if X.dtype.kind == "c":
        raise TypeError(f"{name} must be real.")
    dtype = float_dtype(X.dtype)
    X = scipy.sparse.csr_array(canonical_scipy(X, dtype)) if sparse else X
    X = X.astype(dtype, copy=False)
    finite = is_finite(X.data if sparse else X)
    require(finite, f"{name} holds NaN or inf. Drop or impute those entries.")
    return X


def _numpy_or_scipy(X: Any, name: str) -> Any:
    if is_jax_sparse(X):
        return to_scipy(X)
    if hasattr(X, "sparse") and X.ndim == 2:  # a data frame whose columns are all sparse
        return X.sparse.to_coo()
    return X if scipy.sparse.issparse(X) else np.asarray(as_numbers(X, name))


def rows_of(X: Any) -> Rows:
    """The rows of a matrix that `on_host` has checked."""
    return jnp.asarray(X) if isinstance(X, np.ndarray) else compress(X)


def as_rows(X: Any, num_features: int) -> Rows:
    """The rows of any `X`, traced or not, that a model of `num_features` is to score."""
    rows: Rows
    if not is_traced(X) and (not isinstance(X, jax.Array) or X.is_fully_addressable):
        rows = rows_of(X := on_host(X))
    elif is_jax_sparse(X):
        values, i, j = jax_entries(X)
        rows = from_entries(values.astype(float_dtype(X.dtype)), i, j, *X.shape)
    elif isinstance(X, SparseMatrix):
        columns: Any = design_of(X)
        rows = from_entries(columns.values, columns.indices, columns.entry_columns(), *X.shape)
    else:
        X = as_matrix(X)
        if not hasattr(X, "array"):
            raise TypeError(f"X must be an array or a sparse matrix, not {type(X).__name__}.")
        rows = X.array
    check_features(X, num_features)
    return rows


def check_features(X: Any, num_features: int) -> None:
    if X.shape[1] != num_features:
        raise ValueError(f"X has {X.shape[1]} features, but the model has {num_features}.")


def map_products(
    reduce: Callable[..., Any], rows: Rows, W: Any, intercept: Array, *extras: Array
) -> Any:
    """`reduce(x @ W + intercept)` for each row `x`, stacked, holding few products at a time.

    `W` is an array, a BCSR matrix or its compressed rows. `reduce` also gets its row of `extras`.
    """
    rows, W, intercept = alike_rows(rows, W, intercept)
    dtype = intercept.dtype
    W = W.with_owners() if isinstance(W, Compressed) else W
    n = rows.num_columns if isinstance(rows, Compressed) else len(rows)
    height = max(1, min(n, _BLOCK_ENTRIES // intercept.size))

    def of_block(first: Array) -> Any:
        chosen = jnp.minimum(first + jnp.arange(height, dtype=jnp.int32), n - 1)
        return jax.vmap(reduce)(
            _products(rows, chosen, W) + intercept[None], *(a[chosen] for a in extras)
        )

    if n == 0:
        return jax.vmap(reduce)(jnp.zeros((0, intercept.size), dtype), *extras)
    blocks = lax.map(of_block, jnp.arange(0, n, height, dtype=jnp.int32))
    return jax.tree.map(lambda block: lax.collapse(block, 0, 2)[:n], blocks)


def alike_rows(rows: Rows, W: Any, intercept: Array) -> tuple[Rows, Rows, Array]:
    """The arguments of `map_products` in one type, and a BCSR matrix as its compressed rows."""
    if is_jax_sparse(W):
        values, indices = (a if a.size else jnp.zeros(1, a.dtype) for a in (W.data, W.indices))
        W = Compressed(values, indices.astype(jnp.uint32), W.indptr.astype(jnp.uint32), W.shape[1])
    dtype = inexact_dtype(*(jax.tree.leaves(part)[0].dtype for part in (intercept, rows, W)))
    return _astype(rows, dtype), _astype(W, dtype), intercept.astype(dtype)


def _astype(rows: Rows, dtype: Any) -> Rows:
    if isinstance(rows, Compressed):
        return rows._replace(values=rows.values.astype(dtype))
    return jnp.asarray(rows, dtype)


def _products(rows: Rows, chosen: Array, W: Rows) -> Array:
    if isinstance(rows, Compressed):
        return _sparse_products(rows, chosen, W)
    return W.matvec(rows[chosen].T).T if isinstance(W, Compressed) else matmul(rows[chosen], W)


@kernel("row_products")
def _sparse_products(X: Compressed, chosen: Array, W: Rows) -> Array:
    def of_row(i: Array) -> Array:
        return W.matvec(X.column(i)) if isinstance(W, Compressed) else matmul(X.column(i), W)

    entries = max(X.length, W.values.size if isinstance(W, Compressed) else 0)
    return lax.map(of_row, chosen, batch_size=max(_WIDE_ENTRIES // entries, 1))


def label_matrix(Y: Any, num_rows: int, num_labels: int | None = None) -> scipy.sparse.csr_array:
    """Sparse booleans, from 0/1 indicators or from one integer class a row."""
    if is_traced(Y):
        raise TypeError("Y must be concrete. Call this outside jit, vmap and grad.")
    Y = _numpy_or_scipy(Y, "Y")
    if Y.ndim not in (1, 2) or Y.shape[0] != num_rows:
        raise ValueError(
            f"Y must have shape ({num_rows}, labels), or hold one class for each of {num_rows} "
            f"rows, not have shape {Y.shape}."
        )
    if Y.ndim == 1:
        return _one_hot(Y.toarray() if scipy.sparse.issparse(Y) else Y, num_labels)
    if Y.shape[1] == 0 or num_labels not in (None, Y.shape[1]):
        raise ValueError(f"Y must have {num_labels or 'some'} columns, not {Y.shape[1]}.")
    entries = scipy.sparse.coo_array(Y.astype(np.float32) if Y.dtype == np.float16 else Y)
    if (wrong := np.flatnonzero((entries.data != 0) & (entries.data != 1))).size:
        raise ValueError(
            f"Y must hold only 0 and 1, but row {entries.row[wrong[0]]} has "
            f"{entries.data[wrong[0]]}. Give one class a row as a vector."
        )
    labels = scipy.sparse.csr_array(entries.astype(bool))
    labels.eliminate_zeros()
    return labels


def _one_hot(classes: np.ndarray, num_labels: int | None) -> scipy.sparse.csr_array:
    limit = num_labels or 2**31 - 1
    valid = (classes >= 0) & (classes < np.int64(limit)) & (classes == np.floor(classes))
    if not valid.all():
        raise ValueError(
            f"Classes must be whole numbers from 0{f' to {limit - 1}' if num_labels else ''}, but "
            f"row {valid.argmin()} has {classes[valid.argmin()]}."
        )
    indices, starts = classes.astype(np.int32), np.arange(len(classes) + 1, dtype=np.int32)
    shape = len(classes), num_labels or indices.max(initial=0) + 1
    return scipy.sparse.csr_array((np.ones(len(classes), bool), indices, starts), shape)
