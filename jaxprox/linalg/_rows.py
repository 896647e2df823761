"""A matrix read row by row, for models with too many outputs to score every row at once."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._checks import as_numbers, float_dtype, is_finite, is_traced, require
from jaxprox._control import fori_loop
from jaxprox.linalg import _packing
from jaxprox.linalg._compressed import PADDING, Compressed, product
from jaxprox.linalg._convert import as_matrix, check_matrix
from jaxprox.linalg._dtypes import common_dtype
from jaxprox.linalg._kernel import by_platform, kernel, matmul, read, write
from jaxprox.linalg._matrix import Matrix
from jaxprox.linalg._sparse import SparseMatrix

Rows = Array | Compressed

_BLOCK_ENTRIES = 2**18


def on_host(X: Any, name: str = "X") -> Any:
    """A canonical SciPy CSR array or a NumPy array of finite floats, which may share memory."""
    import scipy.sparse

    if is_traced(X):
        raise TypeError(
            f"{name} must be concrete, since the size of a sparse model depends on the data. Fit "
            "outside jit, vmap and grad; the fitted model works inside them."
        )
    if isinstance(X, SparseMatrix):
        X = _packing.as_scipy(X._columns).T
    elif isinstance(X, Matrix) or callable(X):
        raise TypeError(f"{name} must be an array or a sparse matrix, not {type(X).__name__}.")
    elif _packing.is_jax_sparse(X):
        X = _packing.to_scipy(X)
    elif hasattr(X, "sparse"):  # a data frame whose columns are all sparse
        X = X.sparse.to_coo()
    sparse = scipy.sparse.issparse(X)
    X = X if sparse else np.asarray(as_numbers(X, name))
    check_matrix(X, name)
    if X.dtype.kind == "c":
        raise TypeError(f"{name} must be real.")
    dtype = float_dtype(X.dtype)
    X = scipy.sparse.csr_array(_packing.canonical_scipy(X, dtype)) if sparse else X
    X = X.astype(dtype, copy=False)
    finite = is_finite(X.data if sparse else X)
    require(finite, f"{name} holds NaN or inf. Drop or impute those entries.")
    return X


def lines_of(X: Any, room: int = 0) -> Compressed:
    """The lines of a canonical SciPy CSR or CSC matrix, on the default device."""
    return jax.device_put(_packing.from_scipy(X, X.dtype, max(X.nnz, room)))


def as_rows(X: Any, num_features: int) -> Rows:
    """The rows of any `X`, traced or not, that a model of `num_features` is to score."""
    rows: Rows
    if not is_traced(X) and (not isinstance(X, jax.Array) or X.is_fully_addressable):
        X = on_host(X)
        rows = jnp.asarray(X) if isinstance(X, np.ndarray) else lines_of(X)
    elif _packing.is_jax_sparse(X):
        values, i, j = _packing.jax_entries(X)
        rows = _packing.from_entries(values.astype(float_dtype(X.dtype)), i, j, *X.shape)
    elif isinstance(X, SparseMatrix):
        columns = X._columns
        rows = _packing.from_entries(columns.values, columns.indices, columns.lines(), *X.shape)
    else:
        X = as_matrix(X)
        if not hasattr(X, "array"):
            raise TypeError(f"X must be an array or a sparse matrix, not {type(X).__name__}.")
        rows = X.array
    if X.shape[1] != num_features:
        raise ValueError(f"X has {X.shape[1]} features, but the model has {num_features}.")
    return rows


def map_products(reduce: Callable[[Array], Any], rows: Rows, W: Any, intercept: Array) -> Any:
    """`reduce(x @ W + intercept)` for each row `x`, stacked, holding few products at a time.

    `W` is an array, a BCSR matrix or its compressed rows.
    """
    if _packing.is_jax_sparse(W):
        values, indices = (jnp.pad(array, (0, PADDING)) for array in (W.data, W.indices))
        W = Compressed(values, indices.astype(jnp.uint32), W.indptr.astype(jnp.uint32), W.shape[1])
    dtype = common_dtype(*(jax.tree.leaves(part)[0].dtype for part in (intercept, rows, W)))
    rows, W = (_astype(part, dtype) for part in (rows, W))
    n = rows.num_lines if isinstance(rows, Compressed) else len(rows)
    height = max(1, min(n, _BLOCK_ENTRIES // intercept.size))

    def of_block(first: Array) -> Any:
        chosen = jnp.minimum(first + jnp.arange(height, dtype=jnp.int32), n - 1)
        return jax.vmap(reduce)(_products(rows, chosen, W) + intercept.astype(dtype)[None])

    if n == 0:
        return jax.vmap(reduce)(jnp.zeros((0, intercept.size), dtype))
    blocks = lax.map(of_block, jnp.arange(0, n, height, dtype=jnp.int32))
    return jax.tree.map(lambda block: lax.collapse(block, 0, 2)[:n], blocks)


def _astype(rows: Rows, dtype: Any) -> Rows:
    if isinstance(rows, Compressed):
        return rows._replace(values=rows.values.astype(dtype))
    return jnp.asarray(rows, dtype)


def _products(rows: Rows, chosen: Array, W: Rows) -> Array:
    if isinstance(rows, Compressed):
        return by_platform(rows, chosen, W, scalar=_sparse_products, wide=_densified_products)
    if isinstance(W, Compressed):
        return product(False, W, rows[chosen].T).T
    return matmul(rows[chosen], W)


def _densified_products(rows: Compressed, chosen: Array, W: Rows) -> Array:
    def of_row(i: Array) -> Array:
        (start, stop), slots = rows.span(i), jnp.arange(rows.values.size, dtype=jnp.uint32)
        values = jnp.where((start <= slots) & (slots < stop), rows.values, 0)
        x = jax.ops.segment_sum(values, rows.indices, rows.length)
        return product(False, W, x) if isinstance(W, Compressed) else matmul(x, W)

    return lax.map(of_row, chosen)


@kernel
def _sparse_products(rows: Compressed, chosen: Array, W: Rows) -> Array:
    def of_row(i: Array) -> Array:
        if not isinstance(W, Compressed):
            return rows.dot(i, W)

        def add(slot: Array, scores: Array) -> Array:
            return W.add(read(rows.indices, slot), read(rows.values, slot), scores)

        return fori_loop(*rows.span(i), add, jnp.zeros(W.length, rows.values.dtype))

    width = W.length if isinstance(W, Compressed) else W.shape[1]
    return fori_loop(
        jnp.int32(0),
        jnp.int32(chosen.size),
        lambda k, block: write(block, k, of_row(read(chosen, k))),
        jnp.zeros((chosen.size, width), rows.values.dtype),
    )
