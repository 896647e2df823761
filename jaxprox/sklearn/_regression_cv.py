"""Penalised least squares at the strength that cross-validation picks."""

from dataclasses import dataclass
from typing import Any, Self

import jax
import numpy as np
from sklearn.base import RegressorMixin

from jaxprox._driver import CrossValidation, cross_validate, member
from jaxprox.sklearn._base import candidates, solver_options
from jaxprox.sklearn._compatible import DescentOptions, Splitting
from jaxprox.sklearn._path import enet_path, grid_options, lasso_path
from jaxprox.sklearn._penalties import ByEntries, ByGroups, ByTree
from jaxprox.sklearn._regression import PenalisedModel


@dataclass(repr=False, eq=False, kw_only=True)
class _CrossValidated(Splitting, RegressorMixin, PenalisedModel):
    alphas: Any = 100
    eps: float | None = None
    cv: Any = None

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        """`params` go to the splitter, as `groups=` with a label per row does for `GroupKFold`."""
        split_params, _ = self._routed("fit", params, sample_weight)
        return self._check_and_fit(X, y, sample_weight, **split_params)

    def _fit(self, X: Any, y: np.ndarray, weights: np.ndarray, **params: Any) -> None:
        design, ratios = self._design(X, weights), candidates(self._l1_ratio(), "l1_ratio")
        has_lambda_max = bool(ratios.all()) or not isinstance(self, ByEntries)
        grid = grid_options(self.alphas, getattr(self, "n_alphas", None), self.eps, has_lambda_max)
        loss = self._loss(design, y, weights)
        options = {"folds": self._folds(X, y, params), **grid, **solver_options(self)}
        results = [cross_validate(loss, self._penalty(design, 1, r), **options) for r in ratios]
        means = np.array([self._mean_scores(result) for result in results])
        best, place = np.unravel_index(np.nanargmin(means), means.shape)  # ties: the largest alpha

        fit = member(jax.device_get(results[best].path), int(place))
        self._keep(design, fit, loss.intercept(fit.x))
        self.alpha_ = float(fit.strengths)
        if "l1_ratio" in self.get_params():
            self.l1_ratio_ = float(ratios[best])
        self._take_least_norm(self._null_space(X, weights, design, self.alpha_))
        alphas = np.array([result.strengths for result in results])
        errors = 2 * np.array([result.scores for result in results]).swapaxes(1, 2)
        self.alphas_ = alphas if len(ratios) > 1 and "strengths" not in grid else alphas[0]
        self.mse_path_ = errors if len(ratios) > 1 else errors[0]

    def _mean_scores(self, result: CrossValidation) -> np.ndarray:
        return np.asarray(result.mean_scores)


@dataclass(repr=False, eq=False, kw_only=True)
class _AsInScikitLearn(DescentOptions, _CrossValidated, ByEntries):
    eps: float | None = 1e-3
    precompute: Any = "auto"
    n_jobs: int | None = None
    n_alphas: int | None = None

    def _mean_scores(self, result: CrossValidation) -> np.ndarray:
        """scikit-learn counts all folds alike, whatever their weight."""
        return np.asarray(result.scores).mean(axis=0)


@dataclass(repr=False, eq=False, kw_only=True)
class LassoCV(_AsInScikitLearn):
    """`Lasso` at the `alpha` of the lowest held-out mean squared error, for one target.

    Args:
        alphas: A list, or the size of a geometric grid down from the least that gives all zeros.
        eps: That grid's last value over its first.
        cv: A number of unshuffled folds, 5 by default; a splitter; or `(train, test)` pairs.
        n_alphas: The older name for the size of the grid.
        n_jobs: Without effect, since the folds always share all cores.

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

    path = staticmethod(lasso_path)


@dataclass(repr=False, eq=False, kw_only=True)
class ElasticNetCV(_AsInScikitLearn):
    """`ElasticNet`, with `alpha` chosen as in `LassoCV`.

    Args:
        l1_ratio: A number, or a list from which `l1_ratio_` is chosen. `mse_path_` and a default
            `alphas_` then gain a first axis.
    """

    l1_ratio: Any = 0.5
    path = staticmethod(enet_path)


@dataclass(repr=False, eq=False, kw_only=True)
class GroupLassoCV(_CrossValidated, ByGroups):
    """`GroupLasso`, with `alpha` chosen by `cross_validate`.

    The arguments and attributes are those of `LassoCV`. Here the folds count by their weight, and
    unless `eps` is given, the grid reaches on while its last `alpha` is clearly the best.
    """


@dataclass(repr=False, eq=False, kw_only=True)
class SparseGroupLassoCV(_CrossValidated, ByGroups):
    """`SparseGroupLasso`, chosen as in `GroupLassoCV`. `l1_ratio` is as in `ElasticNetCV`."""

    l1_ratio: Any = 0.5


@dataclass(repr=False, eq=False, kw_only=True)
class TreeLassoCV(_CrossValidated, ByTree):
    """`TreeLasso`, with `alpha` chosen as in `GroupLassoCV`."""
