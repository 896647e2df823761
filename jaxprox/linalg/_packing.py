"""Sparse matrices as users hold them, brought to compressed form."""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._base import aligned_empty
from jaxprox._engine import by_form
from jaxprox.linalg._compressed import Compressed


def is_scipy_sparse(X: Any) -> bool:
    # A module that was never imported made no object, and importing it takes time.
    module = sys.modules.get("scipy.sparse")
    return module is not None and module.issparse(X)


def is_jax_sparse(X: Any) -> bool:
    module = sys.modules.get("jax.experimental.sparse")
    return module is not None and isinstance(X, module.BCOO | module.BCSR)


def padded_size(entries: int) -> int:
    """Round up by at most an eighth, so that similar matrices share a compiled program."""
    unit = max(256, 1 << max(entries.bit_length() - 4, 0))
    return ((entries + 8) // unit + 1) * unit


def canonical_scipy(X: Any, dtype: Any) -> Any:
    """CSR or CSC with sorted, distinct indices. `X` is left as it is."""
    if max(padded_size(X.nnz), *X.shape) >= 2**31:
        raise ValueError("X has 2**31 or more entries, rows or columns. Split it by rows.")
    if X.dtype.kind in "biu":
        X = X.astype(dtype)  # before duplicates are summed, which could overflow
    if X.format not in ("csr", "csc"):
        X = X.tocsc()
    if not X.has_canonical_format:
        X = X.copy()
        X.sum_duplicates()
    return X


def from_scipy(X: Any, dtype: Any, entries: int, *, owners: bool) -> Compressed:
    """A canonical CSC matrix, or the transpose of a CSR one, with a capacity of `entries`."""

    def padded(array: np.ndarray, dtype: Any, fill: int = 0) -> Any:
        result = aligned_empty((padded_size(entries),), dtype)
        result[: X.nnz], result[X.nnz :] = array[: X.nnz], fill
        return result

    arrays = padded(X.data, dtype), padded(X.indices, np.uint32), X.indptr.astype(np.uint32)
    packed = Compressed(*arrays, length=X.shape[X.format == "csr"])
    if not owners:
        return packed
    numbers = np.repeat(np.arange(packed.num_columns, dtype=np.uint32), np.diff(X.indptr))
    return packed._replace(owners=padded(numbers, np.uint32, max(packed.num_columns - 1, 0)))


def compress(X: Any, capacity: int = 0, dtype: Any = None) -> Compressed:
    """`from_scipy` on the default device, with `owners` unless the engine can do without."""
    owners = by_form(on_engine=False, in_jax=True)
    return jax.device_put(from_scipy(X, dtype or X.dtype, max(X.nnz, capacity), owners=owners))


def jax_entries(X: Any) -> tuple[Array, Array, Array]:
    """`(values, rows, columns)` of a BCOO or BCSR matrix; padding lies out of range."""
    if not isinstance(X, sys.modules["jax.experimental.sparse"].BCOO):
        X = X.to_bcoo()
    if X.n_batch or X.n_dense:
        X = X.update_layout(n_batch=0, n_dense=0)
    return X.data, X.indices[:, 0], X.indices[:, 1]


def to_scipy(X: Any) -> Any:
    import scipy.sparse

    with jax.ensure_compile_time_eval():
        values, rows, columns = map(np.asarray, jax_entries(X))
    stored = (rows < X.shape[0]) & (columns < X.shape[1])
    return scipy.sparse.coo_array((values[stored], (rows[stored], columns[stored])), X.shape)


def from_entries(
    values: Array, columns: Array, indices: Array, num_columns: int, length: int
) -> Compressed:
    """Sort and merge entries that may be traced."""
    values, columns, indices = (jnp.pad(array, (0, 1)) for array in (values, columns, indices))
    size = values.size
    stored = (columns < num_columns) & (indices < length) & (jnp.arange(size) < size - 1)
    keys = jnp.where(stored, columns, num_columns).astype(jnp.int32), indices.astype(jnp.int32)
    columns, indices, order = lax.sort((*keys, jnp.arange(size)), num_keys=2)
    differs = (jnp.diff(columns, prepend=-1) != 0) | (jnp.diff(indices, prepend=-1) != 0)
    slots = jnp.where(columns < num_columns, jnp.cumsum(differs) - 1, size)
    sizes = (
        jnp.zeros(num_columns, jnp.int32).at[columns].add(differs.astype(jnp.int32), mode="drop")
    )
    return Compressed(
        values=jnp.zeros_like(values).at[slots].add(values[order], mode="drop"),
        indices=jnp.zeros_like(indices).at[slots].set(indices, mode="drop").astype(jnp.uint32),
        starts=jnp.pad(jnp.cumsum(sizes, dtype=jnp.uint32), (1, 0)),
        length=length,
    ).with_owners()
