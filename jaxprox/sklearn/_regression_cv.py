"""Penalised least squares at the strength that cross-validation picks."""

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.model_selection import check_cv
from sklearn.utils import check_scalar

from jaxprox._driver import cross_validate
from jaxprox.sklearn._base import candidates, solver_options
from jaxprox.sklearn._penalties import ByEntries, ByGroups, ByTree
from jaxprox.sklearn._regression import Regressor


@dataclass(repr=False, eq=False, kw_only=True)
class _CrossValidated(Regressor):
    alphas: Any = 100
    eps: float = 1e-3
    cv: Any = None

    def _fit(self, X: Any, y: np.ndarray, weights: np.ndarray) -> None:
        design, ratios = self._design(X), candidates(self._l1_ratio(), "l1_ratio")
        loss, folds = self._loss(design, y, weights), list(check_cv(self.cv).split(X, y))
        folds = [[np.arange(len(y))[rows] for rows in pair] for pair in folds]
        options = {"folds": folds, **self._grid(ratios), **solver_options(self)}
        results = [cross_validate(loss, self._penalty(design, 1, r), **options) for r in ratios]
        best = np.argmin([np.nanmin(np.asarray(result.mean_scores)) for result in results])

        self._keep(design, results[best].solution, loss.intercept(results[best].solution.x))
        self.alpha_ = float(results[best].best_strength)
        if "l1_ratio" in self.get_params():
            self.l1_ratio_ = float(ratios[best])
        alphas = np.array([result.strengths for result in results])
        errors = 2 * np.array([result.scores for result in results]).swapaxes(1, 2)
        self.alphas_ = (
            alphas if len(ratios) > 1 and isinstance(self.alphas, Integral) else alphas[0]
        )
        self.mse_path_ = errors if len(ratios) > 1 else errors[0]

    def _grid(self, ratios: np.ndarray) -> dict[str, Any]:
        if not isinstance(self.alphas, Integral):
            alphas = candidates(self.alphas, "alphas")
            if not (np.isfinite(alphas) & (alphas >= 0)).all():
                raise ValueError("alphas must be finite and at least 0.")
            return {"strengths": -np.sort(-alphas)}
        if isinstance(self, ByEntries) and not ratios.all():
            raise ValueError(
                "No alpha zeroes the coefficients at l1_ratio=0. Pass a list of alphas."
            )
        if not 0 < check_scalar(self.eps, "eps", Real) <= 1:
            raise ValueError(f"eps must lie in (0, 1], not {self.eps}.")
        number = check_scalar(self.alphas, "alphas", Integral, min_val=1)
        return {"num_strengths": number, "min_ratio": self.eps}


@dataclass(repr=False, eq=False, kw_only=True)
class LassoCV(_CrossValidated, ByEntries):
    """`Lasso` at the `alpha` of the lowest held-out mean squared error, for one target.

    Args:
        alphas: A list, or the size of a geometric grid down from the least that gives all zeros.
        eps: That grid's last value over its first.
        cv: A number of unshuffled folds, 5 by default; a splitter; or `(train, test)` pairs.

    Attributes:
        alpha_: The choice.
        alphas_: The grid, from the largest down.
        mse_path_: The held-out errors, with a row per `alpha` and a column per fold.

    >>> X, y = [[1.0], [2.0], [3.0], [4.0]], [2.0, 4.0, 6.0, 8.0]
    >>> LassoCV(alphas=[10.0, 0.1], cv=2).fit(X, y).alpha_
    0.1

    Reference: Friedman, Hastie and Tibshirani, "Regularization Paths for Generalized Linear
    Models via Coordinate Descent".
    """


@dataclass(repr=False, eq=False, kw_only=True)
class ElasticNetCV(_CrossValidated, ByEntries):
    """`ElasticNet`, with `alpha` chosen as in `LassoCV`.

    Args:
        l1_ratio: A number, or a list from which `l1_ratio_` is chosen. `mse_path_` and a default
            `alphas_` then gain a first axis.
    """

    l1_ratio: Any = 0.5


@dataclass(repr=False, eq=False, kw_only=True)
class GroupLassoCV(_CrossValidated, ByGroups):
    """`GroupLasso`, with `alpha` chosen as in `LassoCV`."""


@dataclass(repr=False, eq=False, kw_only=True)
class SparseGroupLassoCV(_CrossValidated, ByGroups):
    """`SparseGroupLasso`, with `alpha` and `l1_ratio` chosen as in `ElasticNetCV`."""

    l1_ratio: Any = 0.5


@dataclass(repr=False, eq=False, kw_only=True)
class TreeLassoCV(_CrossValidated, ByTree):
    """`TreeLasso`, with `alpha` chosen as in `LassoCV`."""
