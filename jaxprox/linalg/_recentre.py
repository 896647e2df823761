"""What is done to a concrete design matrix on the host, before it is rounded to its precision."""

from typing import Any

import numpy as np

from jaxprox._base import float_dtype, is_traced, largest_harmless
from jaxprox._engine import by_platform
from jaxprox.linalg._matrix import Matrix, design_of
from jaxprox.linalg._packing import canonical_scipy, is_scipy_sparse

# A column is far from zero if it varies by less than this share of its size.
_NARROW_SINGLE, _NARROW_DOUBLE = 2**-4, 2**-10


def on_host(X: Any) -> Any:
    """A NumPy or CSC matrix with the digits that `X` has, or None if those are out of reach."""
    if is_scipy_sparse(X):
        return canonical_scipy(X, np.float64).tocsc() if X.ndim == 2 else None
    if isinstance(X, np.ndarray):
        return X
    if is_traced(X) or (isinstance(X, Matrix) and not design_of(X).is_held):
        return None
    if by_platform(X, one_cpu=False, cpus=True, accelerator=True):  # it stays where it is
        return None
    return design_of(X).on_host() if isinstance(X, Matrix) else np.asarray(X)


def recentred(X: Any, rows: np.ndarray | None) -> tuple[Any, np.ndarray | None]:
    """`X` less an origin for each column that is far from zero on `rows`, and those origins.

    A few rows rule out most columns, so ordinary data is hardly read. It comes back as it is.
    """
    sparse, n = is_scipy_sparse(X), X.shape[0] if rows is None else len(rows)

    def spaced(number: int) -> np.ndarray:
        places = np.arange(number) * (n - 1) // max(number - 1, 1)
        return places if rows is None else rows[places]

    columns = _full_and_narrow(X, rows) if sparse else np.flatnonzero(_is_narrow(X[spaced(3)]))
    for number in (12, 64):
        if columns.size and not sparse and number < n:
            columns = columns[_is_narrow(X[np.ix_(spaced(number), columns)])]
    if not columns.size:
        return X, None
    block = X[:, columns].toarray() if sparse else X[:, columns]
    counted = block if rows is None else block[rows]
    far = _is_narrow(counted) & (counted != counted[0]).any(axis=0)
    if not far.any():
        return X, None
    exact = np.int64 if X.dtype.kind == "i" else np.promote_types(X.dtype, np.float64)
    columns, first = columns[far], counted[0, far].astype(exact)
    moved = _as_floats(X)
    origins = np.zeros(X.shape[1], moved.dtype)
    origins[columns] = first
    if not sparse:
        moved[:, columns] = block[:, far] - first
        return moved, origins
    ones = type(X)(np.ones((X.shape[0], 1), moved.dtype))
    return (moved - ones @ type(X)(origins[None])).tocsc(), origins


def without_wild_entries(X: Any, ignored: np.ndarray) -> Any:
    """`X` with zeros for whatever could turn a sum into NaN in the rows of the mask `ignored`."""
    limit, sparse = largest_harmless(float_dtype(X.dtype)), is_scipy_sparse(X)
    if X.dtype.kind == "b" or np.abs(X.data if sparse else X[ignored]).max(initial=0) < np.float64(
        limit
    ):
        return X
    X = _as_floats(X)
    entries, inside = (X.data, ignored[X.indices]) if sparse else (X, ignored[:, None])
    entries[inside & ~(np.abs(entries) < limit)] = 0
    return X


def _as_floats(X: Any) -> Any:
    """A copy that can be written to."""
    return X.astype(np.float64 if X.dtype.kind in "biu" else np.promote_types(X.dtype, np.float32))


def _is_narrow(sample: np.ndarray) -> np.ndarray:
    single = float_dtype(sample.dtype).char in "fF"
    fraction = _NARROW_SINGLE if single else _NARROW_DOUBLE
    sample = sample if sample.dtype.kind in "fc" else sample.astype(float)
    with np.errstate(all="ignore"):
        return (np.abs(sample[1:] - sample[0]) < fraction * np.abs(sample[0])).all(axis=0)


def _full_and_narrow(X: Any, rows: np.ndarray | None) -> np.ndarray:
    """The sparse columns that may be far from zero, going by two entries of each."""
    n = X.shape[0] if rows is None else len(rows)
    columns = np.flatnonzero(np.diff(X.indptr) >= n)
    if not columns.size:
        return columns
    places = X.indptr[columns] + np.array([[0], [n - 1]])
    unsure = rows is not None and ~np.isin(X.indices[places], rows).all(axis=0)
    return columns[_is_narrow(X.data[places]) | unsure]
