"""A design matrix as NumPy or SciPy holds it."""

from typing import Any

import numpy as np

from jaxprox.linalg._dense import DenseMatrix
from jaxprox.linalg._matrix import Matrix
from jaxprox.linalg._packing import as_scipy
from jaxprox.linalg._sparse import SparseMatrix


def on_host(X: Matrix) -> Any:
    """The entries of a concrete matrix, or None if it does not hold them in one piece."""
    if isinstance(X, SparseMatrix):
        return as_scipy(X._columns).T
    return np.asarray(X.array) if isinstance(X, DenseMatrix) else None
