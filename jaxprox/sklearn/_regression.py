"""Penalised least squares at a given strength."""

from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils import Tags, check_scalar
from sklearn.utils.metadata_routing import UNUSED

from jaxprox import losses, penalties
from jaxprox._driver import Solution, explain, member, solve_targets
from jaxprox.sklearn._base import LinearModel, check_alpha, per_row, task_of
from jaxprox.sklearn._compatible import DescentOptions, SparseCoefficients
from jaxprox.sklearn._design import Design
from jaxprox.sklearn._least_norm import NullSpace
from jaxprox.sklearn._path import enet_path
from jaxprox.sklearn._penalties import ByEntries, ByGroups, ByTree, Penalised


@dataclass(repr=False, eq=False)
class PenalisedModel(Penalised, LinearModel):
    """Least squares, unless a subclass has another `_family`."""

    _family: ClassVar[Any] = losses.Squared
    _is_shift_invariant = False  # whether the loss ignores a constant added to all predictions

    def predict(self, X: Any) -> np.ndarray:
        """`X @ coef_.T + intercept_`."""
        return self._scores(X)

    def _design(self, X: Any, weights: np.ndarray, omitted: Any = None) -> Design:
        return Design(X, self._scales(X, weights), self._copies(X.shape[1]), omitted=omitted)

    def _loss(self, design: Design, y: np.ndarray, weights: np.ndarray, **rows: Any) -> Any:
        """`rows` are further arguments of the loss, with one value per row or None."""
        n = design.num_rows
        rows = {k: design.rows(per_row(v, n, k)) for k, v in rows.items() if v is not None}
        return self._family(
            design.matrix,
            design.rows(y),
            sample_weight=design.row_weights(weights),
            fit_intercept=self.fit_intercept,
            **rows,
        )

    def _keep(self, design: Design, fit: Solution, intercept: Any) -> None:
        """Store the fit of one target, or of several along a first axis."""
        self.coef_ = design.coefficients(np.asarray(fit.x).T).T
        self.intercept_, self.dual_gap_, self.n_iter_ = (
            np.array(field)[()] for field in (intercept, fit.gap, fit.num_steps)
        )

    def _null_space(self, X: Any, weights: Any, design: Design, alpha: float) -> NullSpace | None:
        free = self._free(design, alpha)
        centred = self.fit_intercept or self._is_shift_invariant
        return NullSpace(X, weights, free, design.scales, centred) if free.any() else None


@dataclass(repr=False, eq=False)
class AtOneStrength(PenalisedModel):
    alpha: float = 1.0
    _: KW_ONLY
    warm_start: bool = False

    def _fit(self, X: Any, y: np.ndarray, weights: np.ndarray, **rows: Any) -> None:
        (design, null_space), targets = self._independent_design(X, weights), y.reshape(len(y), -1)
        loss = self._loss(design, y, weights, **rows)
        starts = self._first_coefficients((targets.shape[1], X.shape[1]))
        task = task_of(self, loss, self._own_penalty(design), "minimize")
        x0 = np.stack([design.start(start) for start in starts], axis=1)
        fits, intercepts = solve_targets(task._replace(x0=x0))
        together = fits._replace(x=fits.x.T, value=fits.value.sum(), gap=fits.gap.sum())
        if len(starts) == 1:
            fits, intercepts = member((fits, intercepts), 0)
        explain("minimize", task.problem, fits if len(starts) == 1 else together)
        self._keep(design, fits, intercepts)
        self._take_least_norm(null_space)

    def _independent_design(self, X: Any, weights: np.ndarray) -> tuple[Design, NullSpace | None]:
        """Without the unpenalised columns that others span, and with their null space."""
        check_alpha(self.alpha)
        design = self._design(X, weights)
        null_space = self._null_space(X, weights, design, self.alpha)
        if null_space is not None and null_space.redundant.any():
            design = self._design(X, weights, null_space.redundant)
        return design, null_space

    def _own_penalty(self, design: Design) -> penalties.Penalty:
        return self._penalty(design, self.alpha, check_scalar(self._l1_ratio(), "l1_ratio", Real))


@dataclass(repr=False, eq=False)
class LeastSquares(RegressorMixin, AtOneStrength):
    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


@dataclass(repr=False, eq=False, kw_only=True)
class _AsInScikitLearn(SparseCoefficients, DescentOptions, LeastSquares, ByEntries):
    precompute: Any = False
    path = staticmethod(enet_path)
    __metadata_request__fit: ClassVar[dict[str, str]] = {"check_input": UNUSED}

    def fit(self, X: Any, y: Any, sample_weight: Any = None, check_input: bool = True) -> Self:
        """Fit to an array, a sparse matrix or a data frame. The input is always checked."""
        return self._check_and_fit(X, y, sample_weight)


@dataclass(repr=False, eq=False, kw_only=True)
class Lasso(_AsInScikitLearn):
    """Minimises `½ mean (y − X coef − intercept)² + alpha · Σ_j w_j |coef_j|`.

    Each column of a two-dimensional `y` gets a fit of its own. If unpenalised columns depend on
    each other, their coefficients are those of least norm.

    Args:
        alpha: The strength of the penalty.
        weights: The `w_j`, 1 by default. 0 frees a feature and `inf` excludes it. A dict or a
            Series is matched to the columns of a data frame by name.
        positive: Keep the coefficients at or above zero.
        fit_intercept: Fit an unpenalised intercept.
        max_iter: The `max_steps` of `minimize`.
        tol: The allowed relative error of the objective: 1e-8 in float64 and 1e-4 in float32.
        solver: One of `jaxprox.solvers`. By default the fastest that suits the problem.
        warm_start: Start from the last fit's `coef_`.
        verbose: Show a progress bar.
        standardize: Penalise the coefficients that the features would have at a standard deviation
            of 1. `coef_` stays in the original units, and a sparse `X` stays sparse.
        precompute: Accepted for scikit-learn's sake and without effect, as are `copy_X`,
            `random_state` and `selection`.

    Attributes:
        coef_: One per feature, with a row per target if there are several.
        intercept_: Zero without `fit_intercept`.
        dual_gap_: A bound on the objective's error.
        n_iter_: The steps that the solver took.

    >>> Lasso(alpha=0.25).fit([[0.0], [1.0]], [1.0, 4.0]).coef_.round(6).tolist()
    [2.0]

    Reference: Tibshirani, "Regression Shrinkage and Selection via the Lasso".
    """


@dataclass(repr=False, eq=False, kw_only=True)
class ElasticNet(_AsInScikitLearn):
    """`Lasso` with the penalty `alpha · Σ_j w_j (l1_ratio |coef_j| + ½ (1 − l1_ratio) coef_j²)`.

    >>> ElasticNet(alpha=0.5).fit([[0.0], [1.0]], [1.0, 4.0]).coef_.round(6).tolist()
    [1.0]

    Reference: Zou and Hastie, "Regularization and Variable Selection via the Elastic Net".
    """

    l1_ratio: float = 0.5


@dataclass(repr=False, eq=False, kw_only=True)
class GroupLasso(LeastSquares, ByGroups):
    """`Lasso` with the penalty `alpha · Σ_g w_g ‖coef_g‖₂`, which selects whole groups.

    Args:
        groups: A label per feature, which a dict or a Series gives by column name; or a size, for
            consecutive groups; or a list or dict of lists of feature numbers or column names.
            Those may overlap, which gives the latent group lasso of `linalg.Replication`. By
            default each feature is a group.
        weights: One per group, in the order of the lists or of the sorted labels, or by label in a
            dict or a Series. They default to 1, whatever a group's size.

    >>> model = GroupLasso(2.5, groups=["a", "a"], fit_intercept=False)
    >>> model.fit([[1.0, 0.0], [0.0, 1.0]], [6.0, 8.0]).coef_.round(4).tolist()
    [3.0, 4.0]

    Reference: Yuan and Lin, "Model Selection and Estimation in Regression with Grouped Variables".
    """


@dataclass(repr=False, eq=False, kw_only=True)
class SparseGroupLasso(LeastSquares, ByGroups):
    """`GroupLasso` penalised by `alpha · (l1_ratio ‖coef‖₁ + (1 − l1_ratio) Σ_g w_g ‖coef_g‖₂)`.

    >>> model = SparseGroupLasso(1.0, groups=2, fit_intercept=False)
    >>> model.fit([[1.0, 0.0], [0.0, 1.0]], [6.0, 0.5]).coef_.round(4).tolist()
    [4.0, 0.0]

    Reference: Simon, Friedman, Hastie and Tibshirani, "A Sparse-Group Lasso".
    """

    l1_ratio: float = 0.5


@dataclass(repr=False, eq=False, kw_only=True)
class TreeLasso(LeastSquares, ByTree):
    """`Lasso` with the penalty `alpha · Σ_j w_j ‖coef on the subtree of j‖₂`.

    A feature is selected only if its ancestors are.

    Args:
        parents: The number of each feature's parent, or -1 for a root. By default all are roots.
            With a data frame, a dict or a Series may give each column's parent by name, or None.

    >>> model = TreeLasso(0.5, parents=[-1, 0], fit_intercept=False)
    >>> model.fit([[1.0, 0.0], [0.0, 1.0]], [3.0, 5.0]).coef_.round(4).tolist()
    [2.4, 3.2]

    Reference: Tang, "Big Data Optimization in Machine Learning", chapter 3.
    """


@dataclass(repr=False, eq=False, kw_only=True)
class MCPRegression(LeastSquares):
    """`Lasso` with the penalty `penalties.MCP(alpha, gamma, weights)`, which shrinks less.

    The problem is not convex, so the fit is a stationary point and `dual_gap_` is NaN.

    Args:
        gamma: Greater than 1. Coefficients beyond `gamma · alpha` are not shrunk. It is meant for
            features of deviation 1, which `standardize=True` provides.

    >>> MCPRegression(0.5).fit([[-1.0], [1.0]], [0.0, 4.0]).coef_.round(3).tolist()
    [2.0]

    Reference: Zhang, "Nearly Unbiased Variable Selection under Minimax Concave Penalty".
    """

    gamma: float = 3.0

    def _penalty(self, design: Design, alpha: float, l1_ratio: float) -> penalties.Penalty:
        weights = self._weights(design)
        return penalties.MCP(alpha, check_scalar(self.gamma, "gamma", Real), weights)
