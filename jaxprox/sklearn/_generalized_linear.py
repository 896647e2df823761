"""The general estimators."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags
from sklearn.utils.multiclass import check_classification_targets

from jaxprox import losses
from jaxprox._base import check_choice
from jaxprox.sklearn._base import computing_in, sample_weights
from jaxprox.sklearn._general import AtAlpha, General, Validated
from jaxprox.sklearn._logistic import Probabilities

_FAMILIES = {
    "gaussian": losses.Squared,
    "huber": losses.Huber,
    "quantile": losses.Quantile,
    "poisson": losses.Poisson,
    "gamma": losses.Gamma,
    "tweedie": losses.Tweedie,
    "negative_binomial": losses.NegativeBinomial,
}


class _WithOffset(General):
    def fit(
        self, X: Any, y: Any = None, sample_weight: Any = None, offset: Any = None, **params: Any
    ) -> Self:
        """`y` may be left to the formula. In a CV form, `params` such as `groups` go to `cv`."""
        return self._check_and_fit(X, y, sample_weight, offset=offset, **params)


@dataclass(repr=False, eq=False, kw_only=True)
class _Regressor(RegressorMixin, _WithOffset):
    family: Any = "gaussian"
    power: float = 1.5
    dispersion: float = 1.0

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:  # type: ignore[override]
        """The mean of `y`."""
        z = self._scores(X, offset)
        return losses.inverse_link(self._link, z)

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """D²: the share of the deviance of the best constant that the model explains."""
        z = self._scores(X, offset).astype(float)
        if self.family == "gaussian":
            return r2_score(y, z, sample_weight=sample_weight)
        with computing_in(z.dtype):
            data = np.zeros((len(z), 1)), np.asarray(y, float)
            loss = partial(self._family, *data, sample_weight=sample_weights(sample_weight, len(z)))
            own, null = (
                part([0.0]) - part._constant()
                for part in (loss(offset=z), loss(fit_intercept=True))
            )
            return float(1 - own / null)

    def _family(self, *data: Any, **options: Any) -> Any:
        if callable(self.family):
            return self.family(*data, **options)
        check_choice("family", self.family, *_FAMILIES)
        own = {
            "tweedie": {"power": self.power},
            "negative_binomial": {"dispersion": self.dispersion},
        }
        return _FAMILIES[self.family](*data, **options, **own.get(self.family, {}))

    def _finish(self, loss: Any, *_: Any) -> None:
        self._link = loss._link

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.family in list(_FAMILIES)[3:]
        return tags


class _Classifier(Probabilities, ClassifierMixin, _WithOffset):
    def _targets(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        check_classification_targets(y)
        if len(classes := np.unique(y[weights > 0])) < 2:
            raise ValueError(f"y has only one class, {classes[0]}. Give rows of at least two.")
        self.classes_ = classes
        return np.searchsorted(classes, y) % len(classes)

    def _family(self, *data: Any, **options: Any) -> Any:
        several = partial(losses.Multinomial, num_classes=len(self.classes_))
        return (losses.Logistic if len(self.classes_) == 2 else several)(*data, **options)

    def _keep(self, design: Any, fit: Any, intercept: Any) -> None:
        super()._keep(design, fit._replace(x=np.asarray(fit.x).T), intercept)
        self.coef_, self.intercept_ = np.atleast_2d(self.coef_), np.atleast_1d(self.intercept_)
        # Balanced classes tie, and rounding must not break that in the scores alone.
        self.intercept_[abs(self.intercept_) < 16 * np.finfo(self.coef_.dtype).eps] = 0
        self.n_iter_ = np.maximum(self.n_iter_, 1)  # the check that found the start optimal

    def _finish(self, *_: Any) -> None:
        if len(self.coef_) > 1 and self._is_unpenalised():  # a common shift changes no probability
            self.coef_ -= self.coef_.mean(axis=0)
            self.intercept_ -= self.intercept_.mean()


@dataclass(repr=False, eq=False)
class GeneralizedLinearRegressor(_Regressor, AtAlpha):
    """Minimises the mean loss of a `family`, plus `alpha` times a `penalty`.

    In a pandas or polars frame, a column of categories or strings gets a coefficient for each
    level. At `alpha=0` the first level is the reference, and stays zero. The arguments that are not
    listed are those of `Lasso`.

    Args:
        family: "gaussian", "huber", "quantile", "poisson", "gamma", "tweedie" with its `power`, or
            "negative_binomial" with its `dispersion`. Or a subclass of `losses.LinearLoss`, or a
            `functools.partial` of one.
        penalty: "l1" or "elasticnet", which both mix in a ridge by `l1_ratio`; "l2"; "mcp"; "scad";
            "group"; or "sparse_group", with `l1_ratio`. Or one of `jaxprox.penalties`, whose own
            strength `alpha` multiplies.
        weights: As in `Lasso`, or `GroupLasso`. A dict may name some columns, and leave the rest 1.
        groups: As in `GroupLasso`. By default the levels of a categorical column are one group.
        offset: The name of a column that is added to the linear prediction, and is no feature.
        formula: Such as `"y ~ C(area) + log(density)"`, for the optional package formulaic. Its
            text is run as Python, so it must be your own.
        relax: Refit the selected features without the penalty, as in `jaxprox.path`.

    >>> model = GeneralizedLinearRegressor(0, family="poisson").fit([[0.0], [1.0]], [2.0, 6.0])
    >>> model.predict([[2.0]]).round(3).tolist()
    [18.0]

    Reference: Friedman, Hastie and Tibshirani, "Regularization Paths for Generalized Linear
    Models via Coordinate Descent".
    """


@dataclass(repr=False, eq=False)
class GeneralizedLinearClassifier(_Classifier, AtAlpha):
    """`GeneralizedLinearRegressor` with the mean logistic loss, or the multinomial one.

    >>> model = GeneralizedLinearClassifier(0.1).fit([[0.0], [1.0]], ["no", "yes"])
    >>> model.predict([[0.9]]).tolist()
    ['yes']

    Reference: McCullagh and Nelder, "Generalized Linear Models", chapters 4 and 5.
    """

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.poor_score = True  # the default alpha zeroes standardised features
        return tags


@dataclass(repr=False, eq=False, kw_only=True)
class GeneralizedLinearRegressorCV(_Regressor, Validated):
    """`GeneralizedLinearRegressor` at the `alpha` that `jaxprox.cross_validate` picks.

    `alphas`, `eps` and `cv` are as in `GroupLassoCV`, and `l1_ratio` may be a list. The `alphas`
    replace the strength of a penalty object. `standardize` and `relax` apply inside each fold.

    Args:
        scoring: As in `cross_validate`. The default is the family's loss.
        rule: "min" takes the best score, and "1se" the largest `alpha` within a standard error.

    Attributes:
        alpha_: The choice among `alphas_`, at `l1_ratio_`.
        mean_scores_: For each of `alphas_`, with `standard_errors_` and `coef_path_`.
    """


@dataclass(repr=False, eq=False, kw_only=True)
class GeneralizedLinearClassifierCV(_Classifier, Validated):
    """`GeneralizedLinearClassifier`, with `alpha` chosen as in `GeneralizedLinearRegressorCV`."""
