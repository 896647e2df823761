"""Logistic regression with an elastic net."""

import copy
from dataclasses import dataclass
from itertools import product
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy.special import log_softmax
from sklearn.base import ClassifierMixin
from sklearn.model_selection import check_cv
from sklearn.utils import check_scalar
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets

from jaxprox import losses, penalties
from jaxprox._driver import Grid, explain, follow_all, member, minimize
from jaxprox.sklearn._base import LinearModel, candidates, solver_options, task_of
from jaxprox.sklearn._design import Design, all_one
from jaxprox.sklearn._scoring import best_candidates, scorer_of_all_classes

# The best intercept of a class without weight is −∞, which scorers refuse. This one also gives the
# probability 0, in either precision.
_RULED_OUT = -1000.0


class _Task:
    """The loss over the classes that can be fitted, and the way back to all classes.

    An intercept rules out a class without weight at no cost, so that class keeps zero coefficients
    and the others are fitted among themselves. `loss` is None if only one of them is left.
    """

    def __init__(
        self, design: Design, numbers: np.ndarray, weights: np.ndarray, fit_intercept: bool
    ) -> None:
        self.design, self.total_weight = design, weights.sum()
        self.fitted = (np.bincount(numbers, weights) > 0) | (not fit_intercept)
        self.is_binary = len(self.fitted) == 2
        # Two classes out of more keep a column each, since the penalty is on both.
        kind = losses.Logistic if self.is_binary else losses.Multinomial
        renumbered = np.maximum(np.cumsum(self.fitted) - 1, 0)[numbers]
        self.loss: Any = None
        if self.fitted.sum() > 1:
            self.loss = kind(
                design.matrix,
                design.rows(renumbered),
                sample_weight=design.row_weights(weights),
                fit_intercept=fit_intercept,
            )

    def start(self, coef: np.ndarray) -> np.ndarray:
        return self.design.start(coef[0] if self.is_binary else coef[self.fitted].T)

    def model(self, x: Any) -> tuple[np.ndarray, np.ndarray]:
        """`coef_` and `intercept_` at the point `x` of the loss, if there is one."""
        dtype = self.design.matrix.dtype
        coef = np.zeros((len(self.fitted), self.design.num_features), dtype)
        intercept = np.where(self.fitted, 0, _RULED_OUT).astype(dtype)
        if self.loss is not None:
            rows = [1] if self.is_binary else self.fitted
            coef[rows], intercept[rows] = self.design.coefficients(x).T, self.loss.intercept(x)
        return (coef[1:], np.diff(intercept)) if self.is_binary else (coef, intercept)


@dataclass(repr=False, eq=False, kw_only=True)
class _Classifier(ClassifierMixin, LinearModel):
    class_weight: Any = None

    @property
    def penalty(self) -> str:
        """The penalty's name in scikit-learn, by which `SelectFromModel` sets its threshold."""
        ratios = np.asarray(self._l1_ratios())
        return "l1" if np.allclose(ratios, 1) else "elasticnet" if ratios.any() else "l2"

    def _l1_ratios(self) -> Any:
        raise NotImplementedError

    def decision_function(self, X: Any) -> np.ndarray:
        """A score per class; with two classes, the log-odds of the second."""
        scores = self._scores(X)
        return scores[:, 0] if len(self.classes_) == 2 else scores

    def predict(self, X: Any) -> np.ndarray:
        """The most probable of `classes_`."""
        best = self._logits(X).argmax(axis=1)
        return self.classes_[best]

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The logarithm of `predict_proba`."""
        return log_softmax(self._logits(X), axis=1)

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each of `classes_`."""
        return np.exp(self.predict_log_proba(X))

    def _logits(self, X: Any) -> np.ndarray:
        scores = self._scores(X)
        return np.pad(scores, ((0, 0), (len(self.classes_) - scores.shape[1], 0)))

    def _encode(self, y: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's class number, and its weight times that of its class."""
        check_classification_targets(y)
        classes, numbers = np.unique(y, return_inverse=True)
        if len(classes) < 2:
            raise ValueError(f"y has only one class, {classes[0]}. Give rows of at least two.")
        with np.errstate(
            divide="ignore", invalid="ignore"
        ):  # "balanced" divides by a class's weight
            by_class = compute_class_weight(
                self.class_weight, classes=classes, y=y, sample_weight=weights
            )
            if isinstance(self.class_weight, str):  # balance only the classes that have weight
                by_class /= np.isfinite(by_class).mean()
            weights = np.where(weights > 0, weights * by_class[numbers], 0)
        if not (np.isfinite(weights) & (weights >= 0)).all():
            raise ValueError("class_weight must be finite and at least 0.")
        if not weights.any():
            raise ValueError(
                "class_weight is zero for every row with weight. Some row has to count."
            )
        self.classes_ = classes
        return numbers, weights


@dataclass(repr=False, eq=False, kw_only=True)
class LogisticRegression(_Classifier):
    """Minimises `C · Σ_i s_i loss_i + l1_ratio ‖coef‖₁ + ½ (1 − l1_ratio) ‖coef‖²`.

    The loss is logistic for two classes and multinomial for more, and `s_i` is a row's sample
    weight times its class weight. Labels may be of any type. The other arguments are as in `Lasso`.

    With an intercept, a class whose rows have no weight stays in `classes_` at the probability 0.

    Args:
        C: The inverse strength of the penalty; `inf` gives none.
        l1_ratio: 1 gives a sparse model. The default, as in scikit-learn, is a ridge penalty.
        class_weight: A weight per label, as a dict, or "balanced".

    Attributes:
        classes_: The sorted labels.
        coef_: A row per class, or a single one for two classes.
        intercept_: One per row of `coef_`.

    >>> X, y = [[0.0], [1.0], [2.0], [3.0]], ["no", "no", "yes", "yes"]
    >>> LogisticRegression(C=10, l1_ratio=1).fit(X, y).predict([[2.5]]).tolist()
    ['yes']

    Reference: Yuan, Ho and Lin, "An Improved GLMNET for L1-regularized Logistic Regression".
    """

    C: float = 1.0
    l1_ratio: float = 0.0
    warm_start: bool = False

    def _fit(self, X: Any, y: np.ndarray, weights: np.ndarray) -> None:
        if not check_scalar(self.C, "C", Real) > 0:
            raise ValueError(f"C must be greater than 0, not {self.C}.")
        check_scalar(self.l1_ratio, "l1_ratio", Real)
        design, (numbers, weights) = Design(X), self._encode(y, weights)
        task = _Task(design, numbers, weights, self.fit_intercept)
        start = self._first_coefficients((1 if task.is_binary else len(self.classes_), X.shape[1]))
        penalty = penalties.ElasticNet(1 / (self.C * task.total_weight), self.l1_ratio)
        x, num_steps = None, 0
        if task.loss is not None:
            fit = minimize(task.loss, penalty, task.start(start), **solver_options(self))
            x, num_steps = fit.x, int(fit.num_steps)
        self.coef_, self.intercept_ = task.model(x)
        self.n_iter_ = np.array([num_steps], np.int32)

    def _l1_ratios(self) -> Any:
        return self.l1_ratio


@dataclass(repr=False, eq=False, kw_only=True)
class LogisticRegressionCV(_Classifier):
    """`LogisticRegression` at the `C` and `l1_ratio` of the best held-out score.

    Args:
        Cs: A list, or the size of a geometric grid from 1e-4 to 1e4.
        l1_ratios: The values of `l1_ratio` to try.
        cv: A number of stratified folds, 5 by default; a splitter; or `(train, test)` pairs.
        scoring: A scikit-learn scorer or its name; None is accuracy. A fold on which it is
            undefined for every candidate does not count.

    Attributes:
        C_: The choice, with `l1_ratio_`. Among equal scores the smallest `C` wins.
        Cs_: The grid, with `l1_ratios_`.
        scores_: The held-out scores, of shape `(folds, l1_ratios, Cs)`.

    >>> X, y = [[0.0], [1.0], [2.0], [3.0]], [0, 0, 1, 1]
    >>> LogisticRegressionCV(Cs=[0.001, 1.0], cv=2).fit(X, y).C_
    1.0
    """

    Cs: Any = 10
    l1_ratios: Any = (0.0,)
    cv: Any = None
    scoring: Any = "neg_log_loss"

    def _fit(self, X: Any, y: np.ndarray, weights: np.ndarray) -> None:
        Cs, ratios = self._grid(), candidates(self.l1_ratios, "l1_ratios")
        design, (numbers, weighted) = Design(X), self._encode(y, weights)
        scorer, trial = scorer_of_all_classes(self), copy.copy(self)
        trial.__dict__.pop("feature_names_in_", None)  # it scores plain arrays
        refusals: list[ValueError] = []

        def score(task: _Task, x: Any, test: np.ndarray, X_test: Any) -> float:
            trial.coef_, trial.intercept_ = task.model(x)
            options = {} if all_one(weights) else {"sample_weight": weights[test]}
            try:
                return scorer(trial, X_test, y[test], **options)
            except ValueError as error:
                if np.isin(self.classes_, y[test][weights[test] > 0]).all():
                    raise
                refusals.append(error)  # the metric may just need the missing class
                return np.nan

        # A fixed C is another strength on each fold, so `cross_validate` does not serve.
        folds, tasks = list(check_cv(self.cv, y, classifier=True).split(X, y)), {}
        for k, (train, test) in enumerate(folds):
            kept = weighted * np.bincount(np.arange(len(y))[train], minlength=len(y))
            if kept.any() and weights[test].any():
                tasks[k] = _Task(design, numbers, kept, self.fit_intercept)
        table = np.full((len(folds), len(ratios), len(Cs)), np.nan)
        for k, paths in zip(tasks, self._paths(list(tasks.values()), Cs, ratios), strict=True):
            held_out = folds[k][1], X[folds[k][1]]
            table[k] = [[score(tasks[k], x, *held_out) for x in points] for points, _ in paths]
        if refusals and np.isnan(table).all():
            raise refusals[0]
        best_ratios, best_Cs = np.nonzero(best_candidates(table))
        best = Cs[best_Cs].argmin()
        self.Cs_, self.l1_ratios_, self.scores_ = Cs, ratios, table
        self.C_, self.l1_ratio_ = float(Cs[best_Cs[best]]), float(ratios[best_ratios[best]])
        # A path that stops at the choice, in the shape of the folds' so as to share their program.
        whole = _Task(design, numbers, weighted, self.fit_intercept)
        points, num_steps = self._paths([whole], np.minimum(Cs, self.C_), [self.l1_ratio_])[0][0]
        self.coef_, self.intercept_ = whole.model(points[best_Cs[best]])
        self.n_iter_ = np.array([num_steps])

    def _paths(self, tasks: list[_Task], Cs: np.ndarray, ratios: Any) -> list[list[Any]]:
        """For each task and ratio, the solution at each of `Cs` and the steps that all took."""
        found: list[list[Any]] = [[([None] * len(Cs), 0)] * len(ratios) for _ in tasks]
        # A fold that lacks a class has coefficients of another shape, and so another batch.
        for classes in {task.fitted.sum() for task in tasks if task.loss is not None}:
            alike = [k for k, task in enumerate(tasks) if task.fitted.sum() == classes]
            places, solves, grids = list(product(alike, range(len(ratios)))), [], []
            for k, r in places:
                penalty = penalties.ElasticNet(1, ratios[r])
                solves.append(task_of(self, tasks[k].loss, penalty, "path", len(Cs)))
                grids.append(Grid.of(solves[-1].problem, 1 / (Cs * tasks[k].total_weight), 1, None))
            paths = follow_all(solves, grids)
            for number, (k, r) in enumerate(places):
                fits = member(paths, number)
                explain("path", solves[number].problem, fits, fits.strengths)
                found[k][r] = fits.x, int(fits.num_steps.sum())
        return found

    def _l1_ratios(self) -> Any:
        return getattr(self, "l1_ratio_", self.l1_ratios)

    def _grid(self) -> np.ndarray:
        if isinstance(self.Cs, Integral):
            return np.logspace(-4, 4, check_scalar(self.Cs, "Cs", Integral, min_val=1))
        if not ((Cs := candidates(self.Cs, "Cs")) > 0).all():
            raise ValueError("Cs must be greater than 0.")
        return Cs
