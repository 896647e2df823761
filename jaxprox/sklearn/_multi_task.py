"""Least squares for several targets that share their features."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from sklearn.utils import Tags

from jaxprox import penalties
from jaxprox._base import default_tolerance
from jaxprox._driver import minimize
from jaxprox.sklearn._base import solver_options
from jaxprox.sklearn._compatible import DescentOptions, SparseCoefficients
from jaxprox.sklearn._design import Design
from jaxprox.sklearn._path import enet_path
from jaxprox.sklearn._regression import LeastSquares


@dataclass(repr=False, eq=False, kw_only=True)
class _MultiTask(SparseCoefficients, DescentOptions, LeastSquares):
    weights: Any = field(default=None, init=False)
    path = staticmethod(enet_path)

    def _fit(self, X: Any, y: np.ndarray, weights: np.ndarray, **rows: Any) -> None:
        if y.ndim == 1:
            single = type(self).__name__.removeprefix("MultiTask")
            raise ValueError(f"y needs a column per task. For a single target, use {single}.")
        (design, null_space), options = self._independent_design(X, weights), solver_options(self)
        loss = self._loss(design, y, weights)
        x0 = design.start(self._first_coefficients((y.shape[1], X.shape[1])).T)
        x0 = x0 if y.shape[1] > 1 else x0[:, 0]
        fit = minimize(loss, self._own_penalty(design), x0, **options)
        by_task = fit._replace(x=np.atleast_2d(np.asarray(fit.x).T))
        self._keep(design, by_task, np.atleast_1d(loss.intercept(fit.x)))
        self._take_least_norm(null_space)
        tol = default_tolerance(X.dtype) if options["tol"] is None else options["tol"]
        self.eps_ = tol * float(fit.value)

    def _penalty(self, design: Design, alpha: float, l1_ratio: float) -> penalties.Penalty:
        return penalties.RidgedRows(alpha, l1_ratio)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.single_output = False
        return tags


@dataclass(repr=False, eq=False, kw_only=True)
class MultiTaskLasso(_MultiTask):
    """Minimises `½ mean ‖y − coef X − intercept‖² + alpha · Σ_j ‖coef[:, j]‖₂` over all targets.

    A feature is used for all targets or for none. The arguments are those of `Lasso`, except
    `weights`, `positive` and `precompute`.

    Attributes:
        coef_: A row per target.
        eps_: The error of the objective that `tol` allowed.

    >>> model = MultiTaskLasso(2.5, fit_intercept=False).fit([[1.0]], [[3.0, 4.0]])
    >>> model.coef_.round(4).tolist()
    [[1.5], [2.0]]

    Reference: Obozinski, Taskar and Jordan, "Joint Covariate Selection and Joint Subspace Selection
    for Multiple Classification Problems".
    """


@dataclass(repr=False, eq=False, kw_only=True)
class MultiTaskElasticNet(_MultiTask):
    """`MultiTaskLasso` penalised by `alpha · Σ_j (l1_ratio ‖c_j‖₂ + ½ (1 − l1_ratio) ‖c_j‖²)`.

    `c_j` holds the coefficients of feature `j` for all targets.

    >>> model = MultiTaskElasticNet(2.0, fit_intercept=False).fit([[1.0]], [[3.0, 4.0]])
    >>> model.coef_.round(3).tolist()
    [[1.2], [1.6]]

    Reference: Zou and Hastie, "Regularization and Variable Selection via the Elastic Net".
    """

    l1_ratio: float = 0.5
