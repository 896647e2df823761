"""The graphical lasso as an estimator."""

from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Any, Literal, Self

import numpy as np
from sklearn.covariance import EmpiricalCovariance, log_likelihood
from sklearn.utils import Tags, check_scalar

from jaxprox._base import check_choice
from jaxprox.models.covariance import graphical_lasso, graphical_lasso_path
from jaxprox.penalties import by_name
from jaxprox.sklearn._base import (
    check_alpha,
    check_switch,
    listed_alphas,
    solver_options,
    solving,
    validated,
)
from jaxprox.sklearn._compatible import Splitting
from jaxprox.solvers import Solver

_RANGE = 0.01  # the least alpha over the largest, in the first grid and in one that extends it


@dataclass(repr=False, eq=False, kw_only=True)
class _SparsePrecision(EmpiricalCovariance):
    assume_centered: bool = False
    penalize_diagonal: bool = False
    max_iter: int | None = None
    tol: float | None = None
    solver: Solver | None = None
    verbose: bool = False
    mode: Literal["cd", "lars"] = "cd"
    enet_tol: float = 1e-4
    eps: float = float(np.finfo(float).eps)

    store_precision = True  # the base class reads it

    def _checked(self, X: Any, rows: int, columns: int = 1) -> np.ndarray:
        check_switch(self, "assume_centered")
        check_choice("mode", self.mode, "cd", "lars")
        sizes = {"ensure_min_samples": rows, "ensure_min_features": columns}
        return validated(self, X, dtype=[np.float64, np.float32], **sizes)

    def _moments(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        location = np.zeros_like(X[0])
        if not self.assume_centered:
            location = X[0] + (X - X[0]).mean(axis=0)  # exact for a constant column
        return location, (X - location).T @ (X - location) / len(X)

    def _options(self) -> dict[str, Any]:
        return {"penalize_diagonal": self.penalize_diagonal, **solver_options(self)}

    def _solve(self, location: np.ndarray, S: np.ndarray, alpha: Any) -> None:
        options = self._options()
        if isinstance(self.max_iter, Integral):  # the history allocates an entry per allowed step
            options["max_steps"] = min(options["max_steps"], 10**6)
        fit: Any = graphical_lasso(S, alpha, history=True, **options)
        self.location_, self.precision_ = location, np.array(fit.x)
        inverse = np.linalg.inv(self.precision_)
        self.covariance_ = (inverse + inverse.T) / 2
        self.dual_gap_, self.n_iter_ = float(fit.gap), int(fit.num_steps)
        taken = slice(min(1, self.n_iter_), self.n_iter_ + 1)
        values, gaps = (np.asarray(a)[taken].tolist() for a in (fit.history.value, fit.history.gap))
        self.costs_ = list(zip(values, gaps, strict=True))


@dataclass(repr=False, eq=False)
class GraphicalLasso(_SparsePrecision):
    """The precision matrix that minimises `tr(S X) − log det X + alpha · Σ_{i≠j} |X_ij|`.

    `S` is the sample covariance, divided by the number of rows. `score`, `mahalanobis` and
    `error_norm` are scikit-learn's.

    Args:
        alpha: A number, or a symmetric matrix with one for each entry.
        covariance: With "precomputed", `fit` takes `S` in place of samples.
        assume_centered: Take the mean to be zero.
        penalize_diagonal: Whether the sum includes `i = j`.
        mode: Accepted for scikit-learn's sake and without effect, as are `enet_tol` and `eps`.

    Attributes:
        precision_: The sparse solution.
        covariance_: Its inverse.
        costs_: The objective and the duality gap after each step.

    >>> model = GraphicalLasso(1.0, covariance="precomputed").fit([[6.0, 2.0], [2.0, 1.0]])
    >>> model.covariance_.round(3).tolist()
    [[6.0, 1.0], [1.0, 1.0]]

    Reference: Friedman, Hastie and Tibshirani, "Sparse Inverse Covariance Estimation with the
    Graphical Lasso".
    """

    alpha: Any = 0.01
    _: KW_ONLY
    covariance: Literal["precomputed"] | None = None

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit to an array or a data frame. float32 stays float32."""
        check_choice("covariance", self.covariance, None, "precomputed")
        if np.ndim(self.alpha) == 0:
            check_alpha(self.alpha)
        given = self.covariance == "precomputed"
        X = self._checked(X, 1 if given or self.assume_centered else 2)
        location, S = (np.zeros_like(X[0]), X) if given else self._moments(X)
        with solving(self, X.dtype):
            self._solve(location, S, self._alpha_in_order())
        return self

    def _alpha_in_order(self) -> Any:
        """A data frame of strengths is matched to the columns of `X` along both its axes."""
        if not hasattr(self.alpha, "columns"):
            return self.alpha
        names = getattr(self, "feature_names_in_", None)
        rows, columns = (
            by_name({name: k for k, name in enumerate(axis)}, names, "alpha")
            for axis in self.alpha.axes
        )
        return np.asarray(self.alpha)[np.ix_(rows, columns)]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.pairwise = self.covariance == "precomputed"
        return tags


@dataclass(repr=False, eq=False, kw_only=True)
class GraphicalLassoCV(Splitting, _SparsePrecision):
    """`GraphicalLasso` at the `alpha` under which held-out rows are the most likely.

    Args:
        alphas: A list. Or the size of a geometric grid, which starts at the least `alpha` that
            gives an empty graph and is then refined around its best value.
        n_refinements: How many such grids are tried.
        cv: A number of unshuffled folds, 5 by default; a splitter; or `(train, test)` pairs.
        n_jobs: Without effect.

    Attributes:
        alpha_: The choice.
        cv_results_: The "alphas" from the largest down, with their log-likelihoods in
            "split0_test_score" and so on, "mean_test_score" and "std_test_score". The last entry
            scores the sample covariance as an `alpha` of 0, and is never chosen.

    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(100, 2)) @ [[1.0, 1.0], [0.0, 1.0]]
    >>> GraphicalLassoCV(alphas=[1.0, 0.01]).fit(X).alpha_
    0.01

    Reference: Friedman, Hastie and Tibshirani, "Sparse Inverse Covariance Estimation with the
    Graphical Lasso".
    """

    alphas: Any = 4
    n_refinements: int = 4
    cv: Any = None
    n_jobs: int | None = None

    def fit(self, X: Any, y: Any = None, **params: Any) -> Self:
        """`params` go to the splitter, as `groups=` with a label per row does for `GroupKFold`."""
        X = self._checked(X, 2, 2)
        folds = self._folds(X, y, self._routed("fit", params, None)[0])
        location, S = self._moments(X)
        grid, rounds = self._first_grid(S)
        alphas, scores = np.empty(0), np.empty((0, len(folds)))
        with solving(self, X.dtype):
            for _ in range(rounds):
                found = np.column_stack([self._scores(X[a], X[b], grid) for a, b in folds])
                order = np.argsort(-np.append(alphas, grid), kind="stable")
                alphas, scores = np.append(alphas, grid)[order], np.vstack([scores, found])[order]
                best = len(alphas) - 1 - np.nanargmax(scores.mean(axis=1)[::-1])
                if rounds > 1:
                    grid = _around(alphas, best, len(grid))
            self.alpha_ = float(alphas[best])
            self._solve(location, S, self.alpha_)
        plain = EmpiricalCovariance(assume_centered=self.assume_centered)
        scores = np.vstack([scores, [plain.fit(X[a]).score(X[b]) for a, b in folds]])
        with np.errstate(invalid="ignore"):  # a singular sample covariance scores −inf
            self.cv_results_ = {
                "alphas": np.append(alphas, 0),
                **{f"split{k}_test_score": column for k, column in enumerate(scores.T)},
                "mean_test_score": scores.mean(axis=1),
                "std_test_score": scores.std(axis=1),
            }
        return self

    def _first_grid(self, S: np.ndarray) -> tuple[np.ndarray, int]:
        """The first grid of `alphas`, and the number of grids to try."""
        rounds = check_scalar(self.n_refinements, "n_refinements", Integral, min_val=1)
        if isinstance(self.alphas, Integral):
            size = check_scalar(self.alphas, "alphas", Integral, min_val=2)
            lambda_max = float(np.abs(np.triu(S, 1)).max() or S.max())
            return lambda_max * np.geomspace(1, _RANGE, size), rounds
        return listed_alphas(self.alphas), 1

    def _scores(self, train: np.ndarray, test: np.ndarray, alphas: np.ndarray) -> list[float]:
        fits = graphical_lasso_path(self._moments(train)[1], alphas, **self._options())
        held_out = self._moments(test)[1]
        return [log_likelihood(held_out, precision) for precision in np.asarray(fits.x)]


def _around(alphas: np.ndarray, best: Any, size: int) -> np.ndarray:
    """A grid between the neighbours of the best value."""
    high, low = alphas[max(best - 1, 0)], alphas[best + 1 : best + 2]
    ends = (high, low[0]) if low.size else (alphas[best], _RANGE * alphas[best])
    return np.geomspace(*ends, size + 2)[1:-1]
