"""Logistic regression with an elastic net."""

from dataclasses import KW_ONLY, dataclass
from functools import partial
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import log_softmax
from sklearn.base import ClassifierMixin
from sklearn.utils import check_scalar
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets

from jaxprox import losses, penalties
from jaxprox._base import check_choice
from jaxprox._driver import minimize
from jaxprox.sklearn._base import LinearModel, check_alpha, solver_options, warn
from jaxprox.sklearn._compatible import Callbacks, Sparsifiable, given, reported
from jaxprox.sklearn._design import Design
from jaxprox.sklearn._least_norm import NullSpace

# The best intercept of a class without weight is −∞, which scorers refuse. This one also gives the
# probability 0, in either precision.
_RULED_OUT = -1000.0


class ClassTask:
    """The loss over the classes that can be fitted, and the way back to all classes.

    An intercept rules out a class without weight at no cost, so that class keeps zero coefficients
    and the others are fitted among themselves. `loss` is None if only one of them is left.
    """

    def __init__(
        self, design: Design, numbers: np.ndarray, weights: np.ndarray, fit_intercept: bool
    ) -> None:
        self.design, self.total_weight = design, weights.sum()
        fit_intercept = fit_intercept and design.constant is None
        self.fitted = (np.bincount(numbers, weights) > 0) | (not fit_intercept)
        self.is_binary = len(self.fitted) == 2
        # Two classes out of more keep a column each, since the penalty is on both.
        several = partial(losses.Multinomial, num_classes=int(self.fitted.sum()))
        kind = losses.Logistic if self.is_binary else several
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
            coef[rows] = self.design.coefficients(x).T
            intercept[rows] = self.design.intercept(self.loss, x)
        return (coef[1:], np.diff(intercept)) if self.is_binary else (coef, intercept)


class _PenaltyName:
    """The parameter `penalty`. Left at its default, it reads as the name that the ratios imply.

    `SelectFromModel` sets its threshold by that name.
    """

    def __get__(self, model: Any, owner: Any = None) -> Any:
        if model is None:
            return "deprecated"
        if not (isinstance(name := model._given_penalty, str) and name == "deprecated"):
            return name
        ratios = np.asarray(0 if model._l1_ratios() is None else model._l1_ratios())
        if ratios.dtype.kind not in "iuf":  # `fit` will say so
            return name
        return "l1" if np.allclose(ratios, 1) else "elasticnet" if ratios.any() else "l2"

    def __set__(self, model: Any, value: Any) -> None:
        vars(model)["penalty"] = value


class Probabilities:
    classes_: Any
    _scores: Any

    def decision_function(self, X: Any) -> np.ndarray:
        """A score per class; with two classes, the log-odds of the second."""
        scores = self._scores(X)
        return scores[:, 0] if len(self.classes_) == 2 else scores

    def predict(self, X: Any) -> np.ndarray:
        """The most probable of `classes_`."""
        best = self._logits(X).argmax(axis=1)  # first, since it checks that there is a fit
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


@dataclass(repr=False, eq=False, kw_only=True)
class Classifier(Callbacks, Sparsifiable, Probabilities, ClassifierMixin, LinearModel):
    class_weight: Any = None
    penalty: Any = _PenaltyName()
    dual: bool = False
    intercept_scaling: float = 1.0
    multi_class: str = "auto"
    random_state: Any = None
    n_jobs: int | None = None
    _ridge: ClassVar[str] = "alpha > 0, or a finite C"
    _solver_names = "auto", "lbfgs", "liblinear", "newton-cg", "newton-cholesky", "sag", "saga"

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The parameters as they were given."""
        return super().get_params(deep) | {"penalty": self._given_penalty}

    @property
    def _given_penalty(self) -> Any:
        return vars(self).get("penalty", "deprecated")

    def _l1_ratios(self) -> Any:
        raise NotImplementedError

    def _ratios_of_penalty(self, ratios: Any, name: str) -> Any:
        """A `penalty` that was named overrules the ratios, as it does in scikit-learn."""
        check_choice("penalty", self._given_penalty, "deprecated", "l1", "l2", "elasticnet", None)
        if self._given_penalty == "elasticnet" and ratios is None:
            raise ValueError(f"penalty='elasticnet' needs {name}.")
        ratios = 0.0 if ratios is None else ratios
        implied = {"l1": 1.0, "l2": 0.0, None: 0.0}.get(self._given_penalty)
        if implied is not None and not np.isin(ratios, (0, implied)).all():  # 0 is the default
            warn(
                f"Inconsistent values: penalty={self._given_penalty} with {name}={ratios}. The "
                f"{name} parameter is only used when penalty is 'elasticnet'. Leave out penalty."
            )
        return ratios if implied is None else implied

    def _is_by_inverse(self, name: str, inverse: str) -> bool:
        """Whether the strength was given in the older way, as `C`, and not as `alpha`."""
        if (older := _was_given(self, inverse)) and _was_given(self, name):
            raise ValueError(f"Set either {name} or its inverse {inverse}, but not both.")
        return older

    def _null_space(self, X: Any, weights: np.ndarray, design: Design) -> NullSpace:
        return NullSpace(X, weights, np.ones(X.shape[1], bool), design.scales, self.fit_intercept)

    def _break_ties(self, null_space: NullSpace, task: ClassTask) -> None:
        """Of the minimisers without a penalty, keep that of least norm."""
        self._take_least_norm(null_space)
        if not task.is_binary:  # a shift that all classes share changes no probability
            self.coef_[task.fitted] -= self.coef_[task.fitted].mean(axis=0)
            self.intercept_[task.fitted] -= self.intercept_[task.fitted].mean()

    def _design(self, X: Any, weights: np.ndarray, omitted: Any = None) -> Design:
        """LIBLINEAR penalises the intercept, as the coefficient of a constant column."""
        is_binary, liblinear = len(self.classes_) == 2, self.solver == "liblinear"
        check_choice("multi_class", self.multi_class, "auto", "deprecated", "ovr", "multinomial")
        if not is_binary and (liblinear or self.multi_class == "ovr"):
            raise ValueError(
                "solver='liblinear' and multi_class='ovr' fit each class against the rest, which "
                "is another model. Wrap the estimator in OneVsRestClassifier, or leave them out."
            )
        if is_binary and self.multi_class == "multinomial":
            raise ValueError(
                "With two classes, multi_class='multinomial' only changes the penalty's strength. "
                "Leave it out, and double C for the same fit under a ridge penalty."
            )
        scaling = 1.0 if given(self.intercept_scaling) is None else self.intercept_scaling
        check_scalar(scaling, "intercept_scaling", Real, min_val=0, include_boundaries="neither")
        constant = scaling if liblinear and self.fit_intercept else None
        return Design(X, self._scales(X, weights), constant=constant, omitted=omitted)

    def _encode(self, y: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's class number, and its weight times that of its class."""
        check_classification_targets(y)
        classes, numbers = np.unique(y, return_inverse=True)
        if len(classes) < 2:
            raise ValueError(f"y has only one class, {classes[0]}. Give rows of at least two.")
        # "balanced" divides by a class's weight, which may be zero.
        with np.errstate(divide="ignore", invalid="ignore"):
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


def _was_given(model: Classifier, name: str) -> bool:
    value, default = getattr(model, name), getattr(type(model), name)
    return not (isinstance(value, Real | str) and value in (default, "deprecated"))


@dataclass(repr=False, eq=False)
class LogisticRegression(Classifier):
    """Minimises `Σ_i s_i loss_i + alpha · (l1_ratio ‖coef‖₁ + ½ (1 − l1_ratio) ‖coef‖²)`.

    The loss is logistic for two classes and multinomial for more, and `s_i` is a row's sample
    weight times its class weight. Labels may be of any type. The other arguments are as in `Lasso`.

    With an intercept, a class whose rows have no weight stays in `classes_` at the probability 0.

    Args:
        alpha: The strength of the penalty. It weighs against the sum of the losses, not their mean.
            With 0, the coefficients are those of least norm, and sum to zero over the classes.
        C: `1 / alpha`, the only way to give it before scikit-learn 1.10. Set one of the two.
        l1_ratio: 1 gives a sparse model. The default, as in scikit-learn, is a ridge penalty.
        class_weight: A weight per label, as a dict, or "balanced".
        penalty: scikit-learn's older way to choose: "l1", "l2", "elasticnet" or None. It overrules
            `l1_ratio`, and None overrules `alpha` and `C`.
        solver: One of `jaxprox.solvers`, or one of scikit-learn's names. Those have no effect, but
            that "liblinear" penalises `intercept_ / intercept_scaling` and takes only two classes.
        multi_class: A value that would give another model than "auto" is refused.
        dual: Without effect, as are `random_state` and `n_jobs`.

    Attributes:
        classes_: The sorted labels.
        coef_: A row per class, or a single one for two classes.
        intercept_: One per row of `coef_`.

    >>> X, y = [[0.0], [1.0], [2.0], [3.0]], ["no", "no", "yes", "yes"]
    >>> LogisticRegression(C=10, l1_ratio=1).fit(X, y).predict([[2.5]]).tolist()
    ['yes']

    Reference: Yuan, Ho and Lin, "An Improved GLMNET for L1-regularized Logistic Regression".
    """

    penalty: Any = _PenaltyName()
    _: KW_ONLY
    alpha: float = 1.0
    C: float = 1.0
    l1_ratio: float | None = 0.0
    warm_start: bool = False

    @reported
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to an array, a sparse matrix or a data frame. float32 stays float32."""
        return self._check_and_fit(X, y, sample_weight)

    def _fit(self, X: Any, y: np.ndarray, weights: np.ndarray, **more: Any) -> None:
        alpha = self._alpha()
        ratio = check_scalar(self._ratios_of_penalty(self.l1_ratio, "l1_ratio"), "l1_ratio", Real)
        numbers, weighted = self._encode(y, weights)
        design = self._design(X, weights)
        null_space = self._null_space(X, weighted, design) if alpha == 0 else None
        if null_space is not None and null_space.redundant.any():
            design = self._design(X, weights, null_space.redundant)
        task = ClassTask(design, numbers, weighted, self.fit_intercept)
        start = self._first_coefficients((1 if task.is_binary else len(self.classes_), X.shape[1]))
        penalty = penalties.ElasticNet(alpha / task.total_weight, ratio)
        x, num_steps = None, 0
        if task.loss is not None:
            fit = minimize(task.loss, penalty, task.start(start), **solver_options(self))
            x, num_steps = fit.x, int(fit.num_steps)
        self.coef_, self.intercept_ = task.model(x)
        self.n_iter_ = np.array([num_steps], np.int32)
        if null_space is not None:
            self._break_ties(null_space, task)

    def _alpha(self) -> float:
        if not self._is_by_inverse("alpha", "C"):
            check_alpha(alpha := self.alpha)
        elif check_scalar(self.C, "C", Real) > 0:
            alpha = 1 / self.C
        else:
            raise ValueError(f"C must be greater than 0, not {self.C}.")
        if self._given_penalty is None and alpha not in (0, 1):
            warn("Setting penalty=None will ignore the C and alpha parameters. Leave out penalty.")
        return 0.0 if self._given_penalty is None else alpha

    def _l1_ratios(self) -> Any:
        return self.l1_ratio
