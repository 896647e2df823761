"""The labels of each row, in any form that users hold them."""

from typing import Any

import numpy as np
import scipy.sparse

from jaxprox._base import as_numbers, is_traced
from jaxprox.linalg import is_jax_sparse, to_scipy


def label_matrix(Y: Any, num_rows: int, num_labels: int | None = None) -> scipy.sparse.csr_array:
    """Sparse booleans, from 0/1 indicators or from one integer class a row."""
    if is_traced(Y):
        raise TypeError("Y must be concrete. Call this outside jit, vmap and grad.")
    if is_jax_sparse(Y):
        Y = to_scipy(Y)
    elif hasattr(Y, "sparse") and Y.ndim == 2:  # a data frame whose columns are all sparse
        Y = Y.sparse.to_coo()
    elif not scipy.sparse.issparse(Y):
        Y = np.asarray(as_numbers(Y, "Y"))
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
