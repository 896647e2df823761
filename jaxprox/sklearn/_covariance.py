"""The graphical lasso as an estimator."""

from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any, Literal, Self

import numpy as np
from sklearn.covariance import EmpiricalCovariance
from sklearn.utils import Tags, check_scalar
from sklearn.utils.validation import validate_data

from jaxprox._base import check_choice
from jaxprox.models.covariance import graphical_lasso
from jaxprox.sklearn._base import check_switch, solver_options, solving
from jaxprox.solvers import Solver


@dataclass(repr=False, eq=False)
class GraphicalLasso(EmpiricalCovariance):
    """The precision matrix that minimises `tr(S X) − log det X + alpha · Σ_{i≠j} |X_ij|`.

    `S` is the sample covariance, divided by the number of rows. `score`, `mahalanobis` and
    `error_norm` are scikit-learn's.

    Args:
        alpha: A number, or a symmetric matrix with one for each entry.
        covariance: With "precomputed", `fit` takes `S` in place of samples.
        assume_centered: Take the mean to be zero.
        penalize_diagonal: Whether the sum includes `i = j`.

    Attributes:
        precision_: The sparse solution.
        covariance_: Its inverse.

    >>> model = GraphicalLasso(1.0, covariance="precomputed").fit([[6.0, 2.0], [2.0, 1.0]])
    >>> model.covariance_.round(3).tolist()
    [[6.0, 1.0], [1.0, 1.0]]

    Reference: Friedman, Hastie and Tibshirani, "Sparse Inverse Covariance Estimation with the
    Graphical Lasso".
    """

    alpha: Any = 0.01
    _: KW_ONLY
    covariance: Literal["precomputed"] | None = None
    assume_centered: bool = False
    penalize_diagonal: bool = False
    max_iter: int | None = None
    tol: float | None = None
    solver: Solver | None = None
    verbose: bool = False

    store_precision = True  # the base class reads it

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit to an array or a data frame. float32 stays float32."""
        check_choice("covariance", self.covariance, None, "precomputed")
        check_switch(self, "assume_centered")
        if np.ndim(self.alpha) == 0 and not 0 <= check_scalar(self.alpha, "alpha", Real) < np.inf:
            raise ValueError(f"alpha must be finite and at least 0, not {self.alpha}.")
        given = self.covariance == "precomputed"
        rows = 1 if given or self.assume_centered else 2
        X = validate_data(self, X, dtype=[np.float64, np.float32], ensure_min_samples=rows)
        location = np.zeros_like(X[0])
        if not (given or self.assume_centered):
            location = X[0] + (X - X[0]).mean(axis=0)  # exact for a constant column
        S = X if given else (X - location).T @ (X - location) / len(X)
        with solving(self, X.dtype):
            fit = graphical_lasso(
                S, self.alpha, penalize_diagonal=self.penalize_diagonal, **solver_options(self)
            )
        self.location_, self.precision_ = location, np.array(fit.x)
        inverse = np.linalg.inv(self.precision_)
        self.covariance_ = (inverse + inverse.T) / 2
        self.dual_gap_, self.n_iter_ = float(fit.gap), int(fit.num_steps)
        return self

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.pairwise = self.covariance == "precomputed"
        return tags
