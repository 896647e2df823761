"""The l1 penalty of each label: one strength that the user gives, or a default from the data."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxprox._base import as_constant, is_traced, require
from jaxprox.models.hierarchy._one_against_rest import Fits, Group, batches

_NOISE_FRACTION = 0.5  # of the universal threshold, which is known to be too strong for prediction
_BLOCK_ENTRIES = 2**18


class Penalised(NamedTuple):
    """Label `j` minimises its loss on `X`, summed and over all `n` rows, plus `by_label[j] ‖w‖₁`.

    Attributes:
        X: The user's, with each column divided by its entry of `units`.
    """

    X: Any
    units: np.ndarray
    by_label: np.ndarray

    def in_original_units(self, fits: Fits) -> Fits:
        labels, features, values = fits.weights
        return fits._replace(weights=(labels, features, values / self.units[features]))


def penalised(
    X: Any, Y: scipy.sparse.csc_array, groups: list[Group], strength: Any, ratio: float
) -> Penalised:
    """`strength` for all labels and columns alike, or the default if that is None.

    The default standardises the columns, and takes `ratio` times the largest `lambda_max` of any
    label. That would zero a rare label, whose gradient is small. So a label gets at most half its
    universal threshold, though never less than `ratio` times its own `lambda_max`.
    """
    (n, p), size = X.shape, Y.shape[1]
    if strength is not None:
        return Penalised(X, np.ones(p, X.dtype), np.full(size, _as_strength(strength)))
    deviations = _column_deviations(X)
    varies = deviations > 0
    # A typical column keeps its unit, and a constant one becomes zero.
    typical = float(np.median(deviations[varies])) if varies.any() else 1.0
    units = np.where(varies, deviations / typical, np.inf).astype(X.dtype)
    if scipy.sparse.issparse(X):
        X = scipy.sparse.csr_array((X.data / units[X.indices], X.indices, X.indptr), X.shape)
    else:
        X = X / units
    lambdas, noise = np.zeros((2, size))
    for group in groups:
        lambdas[group.labels] = lambda_max(X, Y, group) * group.rows.size / n
        positives = np.diff(Y.indptr)[group.labels]
        noise[group.labels] = typical * np.sqrt(positives * (1 - positives / group.rows.size)) / n
    # The universal threshold (Donoho and Johnstone 1994): about the largest gradient of p columns
    # that are unrelated to the label.
    universal = noise * np.sqrt(2 * np.log(2 * p))
    by_label = np.clip(_NOISE_FRACTION * universal, ratio * lambdas, ratio * lambdas.max())
    return Penalised(X, units, by_label)


def lambda_max(X: Any, Y: scipy.sparse.csc_array, group: Group) -> np.ndarray:
    """For each label, the least strength beside its mean loss that zeroes all its weights."""
    X, lambdas = X[group.rows], []
    means = X.sum(axis=0, dtype=float) / group.rows.size
    for labels in batches(group.labels, X.shape[1]):
        targets = Y[:, labels][group.rows].T / group.rows.size
        lambdas.append(np.abs(targets @ X - np.outer(targets.sum(axis=1), means)).max(axis=1))
    return np.concatenate(lambdas)


def _column_deviations(X: Any) -> np.ndarray:
    """The standard deviations, with 0 for any that is only rounding."""
    n, p = X.shape
    means = X.sum(axis=0, dtype=float) / n
    squares: Any
    if scipy.sparse.issparse(X):
        squares = np.bincount(X.indices, (X.data - means[X.indices]) ** 2, p)
        squares = squares + (n - np.bincount(X.indices, minlength=p)) * means**2
    else:
        blocks = np.array_split(X, 1 + X.size // _BLOCK_ENTRIES)
        squares = sum(np.square(block - means).sum(axis=0) for block in blocks)
    deviations = np.sqrt(squares / n)
    rounding = np.finfo(X.dtype).eps + n * np.finfo(float).eps
    return np.where(deviations > rounding * abs(means), deviations, 0)


def _as_strength(strength: Any) -> float:
    if is_traced(strength):
        raise TypeError("strength must be concrete. Fit outside jit, vmap and grad.")
    strength = float(as_constant(strength, "strength"))
    require(0 <= strength < np.inf, "strength must be finite and at least 0.")
    return strength
