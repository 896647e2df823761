"""The matrix that an estimator solves on."""

from typing import Any

import numpy as np
import scipy.sparse

from jaxprox._base import as_reals
from jaxprox.linalg import Replication, as_matrix
from jaxprox.losses import LinearLoss

_MIN_ROWS, _MIN_COLUMNS, _MIN_ENTRIES = 256, 32, 2048
_LARGE = 1 << 22  # stored entries, from which a padded copy costs real memory


class Design:
    """`X`, divided by `scales`, with the columns of overlapping groups repeated, and padded.

    Every new shape has to be compiled, which can take far longer than a fit to small data. Rounded
    shapes let the folds of a search, and most small data sets, share one program. The added rows
    have no weight, and the added columns stay zero. Columns are added only if `padded`.

    A `constant` makes one more column, whose coefficient is an intercept that is penalised. The
    features in the mask `omitted` keep their place, but stay zero too.
    """

    def __init__(
        self,
        X: Any,
        scales: np.ndarray | None = None,
        copies: Replication | None = None,
        constant: float | None = None,
        omitted: np.ndarray | None = None,
        padded: bool = True,
    ) -> None:
        self.scales, self.copies, self.constant = scales, copies, constant
        self.num_features = X.shape[1]
        X = X if scales is None else _times_columns(X, (1 / scales).astype(X.dtype))
        self.omitted = np.zeros(self.num_features, bool) if omitted is None else omitted
        X = _times_columns(X, (~self.omitted).astype(X.dtype)) if self.omitted.any() else X
        X = X if copies is None else copies.expand(X)
        self.num_rows, self.num_columns = X.shape
        if constant is not None:
            stack = scipy.sparse.hstack if scipy.sparse.issparse(X) else np.hstack
            X = stack([X, np.full((self.num_rows, 1), constant, X.dtype)])
        n, p = X.shape
        self.is_large = X.size > _LARGE
        self.shape = X.shape
        if not self.is_large:
            self.shape = _round(n, _MIN_ROWS), _round(p, _MIN_COLUMNS) if padded else p
        self.matrix = as_matrix(
            X if self.shape == X.shape else _enlarged(X, self.shape), capacity=_MIN_ENTRIES
        )

    def rows(self, values: np.ndarray) -> np.ndarray:
        """A target per row. The added rows repeat the last, so that they are valid."""
        widths = [(0, self.shape[0] - self.num_rows)] + [(0, 0)] * (values.ndim - 1)
        return np.pad(values, widths, mode="edge")

    def row_weights(self, weights: np.ndarray) -> np.ndarray | None:
        padded = np.pad(weights, (0, self.shape[0] - self.num_rows))
        return None if self.is_large and all_one(padded) else padded

    def columns(self, values: np.ndarray, fill: float) -> np.ndarray:
        """`values` along the first axis, extended by `fill` to one per column."""
        widths = [(0, self.shape[1] - len(values))] + [(0, 0)] * (values.ndim - 1)
        return np.pad(values, widths, constant_values=fill)

    def weights(self, weights: Any, size: int, each: str) -> np.ndarray:
        """A penalty's weights, checked to be one for each of `size` things, and extended."""
        weights = np.ones(size) if weights is None else np.asarray(as_reals(weights, "weights"))
        if weights.shape != (size,):
            raise ValueError(
                f"weights has shape {weights.shape}, but needs one value for each of {size} {each}."
            )
        return self.columns(weights, 1)

    def start(self, coefficients: np.ndarray) -> np.ndarray:
        """The point that has these coefficients, one per feature along the first axis."""
        coefficients = (coefficients.T * ~self.omitted).T
        if self.scales is not None:
            coefficients = (coefficients.T * self.scales).T
        if self.copies is not None:
            coefficients = (coefficients.T / np.bincount(self.copies.features)).T[
                self.copies.features
            ]
        return self.columns(coefficients, 0).astype(self.matrix.dtype)

    def coefficients(self, x: Any) -> np.ndarray:
        x = np.array(x)[: self.num_columns]
        if self.copies is not None:  # `copies.merge` in NumPy, which has nothing to compile
            copied, x = x, np.zeros((self.num_features, *x.shape[1:]), x.dtype)
            np.add.at(x, np.asarray(self.copies.features), copied)
        x[self.omitted] = 0
        return x if self.scales is None else (x.T / self.scales).T.astype(x.dtype)

    def intercept(self, loss: LinearLoss, x: Any) -> np.ndarray:
        if self.constant is None:
            return np.asarray(loss.intercept(x))
        return self.constant * np.asarray(x)[self.num_columns]


def all_one(weights: np.ndarray) -> bool:
    return bool((weights == 1).all())


def _times_columns(X: Any, factors: np.ndarray) -> Any:
    return X @ scipy.sparse.diags_array(factors) if scipy.sparse.issparse(X) else X * factors


def _round(size: int, least: int) -> int:
    """Up by at most an eighth."""
    unit = 1 << max(size.bit_length() - 4, 0)
    return max(-(-size // unit) * unit, least)


def _enlarged(X: Any, shape: tuple[int, int]) -> Any:
    if not scipy.sparse.issparse(X):
        return np.pad(X, [(0, new - old) for new, old in zip(shape, X.shape, strict=True)])
    X = X.copy()
    X.resize(shape)
    return X
