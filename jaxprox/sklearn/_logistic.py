"""Logistic regression with an elastic net."""

import copy
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy.special import log_softmax
from sklearn.base import ClassifierMixin
from sklearn.metrics import check_scoring, log_loss, make_scorer
from sklearn.model_selection import check_cv
from sklearn.utils import check_scalar
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets

from jaxprox import Path, losses, minimize, path, penalties
from jaxprox.losses._linear import LinearLoss
from jaxprox.sklearn._base import LinearModel, candidates, solver_options
from jaxprox.sklearn._design import Design, all_one


@dataclass(repr=False, eq=False, kw_only=True)
class _Classifier(ClassifierMixin, LinearModel):
    class_weight: Any = None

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
        with np.errstate(divide="ignore", invalid="ignore"):  # `_loss` names a class without weight
            by_class = compute_class_weight(
                self.class_weight, classes=classes, y=y, sample_weight=weights
            )
            weights = np.where(weights > 0, weights * by_class[numbers], 0)
        if not (np.isfinite(weights) & (weights >= 0)).all():
            raise ValueError("class_weight must be finite and at least 0.")
        self.classes_ = classes
        return numbers, weights

    def _loss(
        self, design: Design, numbers: np.ndarray, weights: np.ndarray, where: str = ""
    ) -> LinearLoss:
        for absent in self.classes_[np.bincount(numbers, weights) == 0]:
            raise ValueError(
                f"The class {absent} has no row with weight{where}. Drop it, or give it more rows."
            )
        kind = losses.Logistic if len(self.classes_) == 2 else losses.Multinomial
        return kind(
            design.matrix,
            design.rows(numbers),
            sample_weight=design.row_weights(weights),
            fit_intercept=self.fit_intercept,
        )

    def _keep(self, design: Design, loss: LinearLoss, x: Any) -> None:
        self.coef_ = np.atleast_2d(design.coefficients(x).T)
        self.intercept_ = np.array(loss.intercept(x), ndmin=1)


@dataclass(repr=False, eq=False, kw_only=True)
class LogisticRegression(_Classifier):
    """Minimises `C · Σ_i s_i loss_i + l1_ratio ‖coef‖₁ + ½ (1 − l1_ratio) ‖coef‖²`.

    The loss is logistic for two classes and multinomial for more, and `s_i` is a row's sample
    weight times its class weight. Labels may be of any type. The other arguments are as in `Lasso`.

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
        loss = self._loss(design, numbers, weights)
        shape = 1 if len(self.classes_) == 2 else len(self.classes_), X.shape[1]
        x0 = design.start(self._first_coefficients(shape).T).reshape(loss._shape)
        penalty = penalties.ElasticNet(1 / (self.C * weights.sum()), self.l1_ratio)
        fit = minimize(loss, penalty, x0, **solver_options(self))
        self._keep(design, loss, fit.x)
        self.n_iter_ = np.array([fit.num_steps])


@dataclass(repr=False, eq=False, kw_only=True)
class LogisticRegressionCV(_Classifier):
    """`LogisticRegression` at the `C` and `l1_ratio` of the best held-out score.

    Args:
        Cs: A list, or the size of a geometric grid from 1e-4 to 1e4.
        l1_ratios: The values of `l1_ratio` to try.
        cv: A number of stratified folds, 5 by default; a splitter; or `(train, test)` pairs.
        scoring: A scikit-learn scorer or its name; None is accuracy.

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
        whole, scorer = self._loss(design, numbers, weighted), self._scorer()
        trial = copy.copy(self)
        trial.__dict__.pop("feature_names_in_", None)  # it scores plain arrays

        def scores(train: np.ndarray, test: np.ndarray, l1_ratio: float) -> list[float]:
            # A fixed C is another strength on each fold, so `cross_validate` does not serve.
            kept = weighted * np.bincount(np.arange(len(y))[train], minlength=len(y))
            loss = self._loss(design, numbers, kept, " in a training fold")
            held_out, results = (X[test], y[test]), []
            options = {} if all_one(weights) else {"sample_weight": weights[test]}
            for x in np.asarray(self._path(loss, Cs * kept.sum(), l1_ratio).x):
                trial._keep(design, loss, x)
                results.append(scorer(trial, *held_out, **options))
            return results

        folds = check_cv(self.cv, y, classifier=True).split(X, y)
        table = np.array([[scores(train, test, r) for r in ratios] for train, test in folds])
        if table.size == 0 or np.isnan(means := table.mean(axis=0)).all():
            raise ValueError("No candidate has a score on every fold. Check cv and scoring.")
        best_ratios, best_Cs = np.nonzero(means == np.nanmax(means))
        k = Cs[best_Cs].argmin()
        self.Cs_, self.l1_ratios_, self.scores_ = Cs, ratios, table
        self.C_, self.l1_ratio_ = float(Cs[best_Cs[k]]), float(ratios[best_ratios[k]])
        # A path that stops at the choice, to reuse the folds' compiled program.
        fits = self._path(whole, np.minimum(Cs, self.C_) * weighted.sum(), self.l1_ratio_)
        self._keep(design, whole, np.asarray(fits.x)[best_Cs[k]])
        self.n_iter_ = np.array([np.sum(np.asarray(fits.num_steps))])

    def _path(self, loss: LinearLoss, inverse_strengths: np.ndarray, l1_ratio: float) -> Path:
        penalty = penalties.ElasticNet(1, l1_ratio)
        return path(loss, penalty, 1 / inverse_strengths, **solver_options(self))

    def _scorer(self) -> Any:
        if self.scoring != "neg_log_loss":
            return check_scoring(self, self.scoring)
        # Told the labels, it also scores a fold that holds out no row of some class.
        options = {"response_method": "predict_proba", "labels": self.classes_}
        return make_scorer(log_loss, greater_is_better=False, **options)

    def _grid(self) -> np.ndarray:
        if isinstance(self.Cs, Integral):
            return np.logspace(-4, 4, check_scalar(self.Cs, "Cs", Integral, min_val=1))
        if not ((Cs := candidates(self.Cs, "Cs")) > 0).all():
            raise ValueError("Cs must be greater than 0.")
        return Cs
