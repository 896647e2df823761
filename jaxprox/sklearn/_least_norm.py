"""The minimiser of least norm, where dependent columns leave many.

A loss sees only `X @ coef`. So the solve can leave out the columns that the others span, and any
part of `coef` in the null space of `X` can be taken away afterwards. Columns count as dependent if
they are so up to the rounding of their entries, which a solve would otherwise fit.

Reference: Golub and Van Loan, "Matrix Computations", §5.5.
"""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, lsqr
from sklearn.utils import gen_batches
from sklearn.utils.sparsefuncs import mean_variance_axis

_MAX_GRAM_COLUMNS, _MAX_PRODUCTS = 2048, 2000
_GRAM_RESOLUTION = 1e-6  # the least relative singular value that a Gram matrix in float64 shows
_HARMLESS = 1e-9  # a relative change of the predictions whose square is lost in float64


class NullSpace:
    """That of the `free` columns, on the rows with weight. Norms are those of `scales * coef`.

    If `centred`, a direction counts as null if it shifts all predictions alike.

    Attributes:
        redundant: A mask of columns that the other free ones span.
    """

    def __init__(
        self, X: Any, weights: np.ndarray, free: np.ndarray, scales: Any, centred: bool
    ) -> None:
        eps, sparse = float(np.finfo(X.dtype).eps), scipy.sparse.issparse(X)
        self._free, self._precision = np.flatnonzero(free), eps**0.75
        self._units = np.ones(len(self._free)) if scales is None else scales[free]
        X = (scipy.sparse.csr_array(X) if sparse else X)[weights > 0][:, self._free]
        X = X.astype(float, copy=False) * (1 / self._units)
        X = X.tocsr() if sparse else X
        means, variances = mean_variance_axis(X, 0) if sparse else (X.mean(axis=0), X.var(axis=0))
        sizes = np.sqrt(variances + means**2)
        spreads, self._means = (np.sqrt(variances), means) if centred else (sizes, 0 * means)
        # A sparse matrix keeps its means until it is multiplied.
        self._X, self._shifts = (X, self._means) if sparse else (X - self._means, 0 * means)
        self._noise = eps * sizes + max(self._precision, _HARMLESS) * spreads

        self._basis, self.redundant = None, np.zeros(len(free), bool)
        if len(self._free) <= _MAX_GRAM_COLUMNS:
            self._find_basis(self._noise + _GRAM_RESOLUTION * (sizes if sparse else spreads))

    def remove_from(self, coef: np.ndarray) -> np.ndarray:
        """Project each row of `coef` in place. Returns what its intercept has to gain."""
        x = (coef[:, self._free] * self._units).T
        if self._basis is not None:
            part = self._basis @ (self._basis.T @ x)
        else:
            part = x - np.column_stack([self._in_row_space(column) for column in x.T])
            part *= self._is_null(part, max(self._precision, _HARMLESS) * self._effects(x))
        coef[:, self._free] = (x - part).T / self._units
        return self._means @ part

    def _predict(self, v: np.ndarray) -> np.ndarray:
        return self._X @ v - self._shifts @ v

    def _effects(self, directions: np.ndarray) -> np.ndarray:
        return np.sqrt(np.mean(self._predict(directions) ** 2, axis=0))

    def _is_null(self, directions: np.ndarray, slack: Any = 0) -> np.ndarray:
        """The Gram matrix and LSQR can each mistake a weakly determined direction for null."""
        rounding = np.linalg.norm(self._noise[:, None] * directions, axis=0)
        return self._effects(directions) <= 2 * rounding + slack

    def _find_basis(self, resolution: np.ndarray) -> None:
        unit = np.where(resolution > 0, resolution, 1)
        gram = self._X.T @ self._X / self._X.shape[0]
        gram = gram.toarray() if scipy.sparse.issparse(gram) else gram
        gram = (gram - np.outer(self._shifts, self._shifts)) / np.outer(unit, unit)
        vectors = scipy.linalg.eigh(gram, subset_by_value=(-np.inf, 1))[1]
        if vectors.size:
            batches = (vectors[:, k] / unit[:, None] for k in gen_batches(vectors.shape[1], 32))
            null = [self._is_null(batch) for batch in batches]
            vectors = vectors[:, np.concatenate(null)]
        self._basis = np.zeros_like(vectors)
        if vectors.size:
            # In its own units, the rounding error on an independent but tiny column would dominate.
            rows = np.linalg.norm(vectors, axis=1) > self._precision
            self._basis[rows] = np.linalg.qr(vectors[rows] / unit[rows, None])[0]
            pivots = scipy.linalg.qr(vectors.T, mode="r", pivoting=True)[1]
            self.redundant[self._free[pivots[: vectors.shape[1]]]] = True

    def _in_row_space(self, x: np.ndarray) -> np.ndarray:
        """From zero, LSQR stays there (Paige and Saunders 1982)."""

        def transpose(r: np.ndarray) -> np.ndarray:
            return self._X.T @ r - self._shifts * r.sum()

        A, tol = LinearOperator(self._X.shape, self._predict, transpose), self._precision / 100
        return lsqr(A, A @ x, atol=tol, btol=tol, conlim=0, iter_lim=_MAX_PRODUCTS)[0]
