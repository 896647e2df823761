"""Subsets of the rows of a matrix, in few shapes, since each shape takes seconds to compile."""

from typing import Any

import numpy as np
import scipy.sparse

from jaxprox.linalg import Matrix, as_matrix, padded_size

_STEP = 8  # between one shape and the next
_LARGE_ROWS = 2048
_MIN_ROWS, _MIN_COLUMNS, _MIN_ENTRIES = 128, 32, 2048


def padded_rows(X: Any, rows: np.ndarray, tight: bool = False) -> tuple[Matrix, np.ndarray]:
    """`X[rows]` followed by zeros, and the feature that each of its first columns holds.

    Its capacity is the least that suffices of all of `X`, an eighth, a sixty-fourth and so on.
    With `tight`, for the engine, whose shapes compile quickly, it goes by halves down to 2048 rows.
    """
    (height, width), part = X.shape, X[rows]
    sparse = scipy.sparse.issparse(X)
    entries, needed = (X.nnz, part.nnz) if sparse else (0, 0)
    while tight and height // 2 >= max(rows.size, _LARGE_ROWS) and entries // 2 >= needed:
        height, entries = height // 2, entries // 2
    while height // _STEP >= max(rows.size, _MIN_ROWS) and entries // _STEP >= needed:
        height, entries = height // _STEP, entries // _STEP
    height, features = padded_size(height), np.arange(width)
    if not sparse:
        widths = (0, height - rows.size), (0, max(_MIN_COLUMNS - width, 0))
        return as_matrix(np.pad(part, widths)), features
    entries = max(entries, _MIN_ENTRIES)
    if entries < width:  # most columns are empty, and a solver's step would visit them all
        features, columns = np.unique(part.indices, return_inverse=True)
        part = scipy.sparse.csr_array((part.data, columns, part.indptr), (rows.size, entries))
    part.resize((height, max(part.shape[1], _MIN_COLUMNS)))
    return as_matrix(part, capacity=entries), features
