"""Penalised regression for counts and amounts."""

from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import d2_tweedie_score
from sklearn.utils import Tags, check_scalar

from jaxprox import losses
from jaxprox._base import check_choice
from jaxprox.sklearn._penalties import ByEntries
from jaxprox.sklearn._regression import AtOneStrength


@dataclass(repr=False, eq=False, kw_only=True)
class _GeneralizedLinear(RegressorMixin, AtOneStrength, ByEntries):
    l1_ratio: float = 0.0
    _power: ClassVar[float]  # of the Tweedie family
    _solver_names: ClassVar[tuple[str, ...]] = "auto", "lbfgs", "newton-cholesky", "newton-cg"

    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Self:
        """`offset` is added to each row's `X @ coef_ + intercept_`, as `log(exposure)` is."""
        return self._check_and_fit(X, y, sample_weight, offset=offset)

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:  # type: ignore[override]
        """The mean of `y`. Without an `offset` it is the mean for a unit of exposure."""
        z = self._scores(X, offset)
        return z if self._power == 0 else np.exp(z)

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """D²: the share of the deviance of a constant prediction that the model explains."""
        means = self.predict(X, offset)
        return d2_tweedie_score(y, means, sample_weight=sample_weight, power=self._power)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self._power != 0
        return tags


@dataclass(repr=False, eq=False, kw_only=True)
class PoissonRegressor(_GeneralizedLinear):
    """Minimises `losses.Poisson` plus the penalty of `ElasticNet`, for counts `y ≥ 0`.

    It predicts `exp(X @ coef_ + intercept_ + offset)`. Its other arguments are as in `Lasso`.

    Args:
        l1_ratio: 1 gives a sparse model. The default, as in scikit-learn, is a ridge penalty.
        solver: One of `jaxprox.solvers`. scikit-learn's names are accepted, and have no effect.

    >>> model = PoissonRegressor(alpha=0).fit([[0.0], [1.0]], [2.0, 6.0])
    >>> model.predict([[2.0]]).round(3).tolist()
    [18.0]

    Reference: Friedman, Hastie and Tibshirani, "Regularization Paths for Generalized Linear
    Models via Coordinate Descent".
    """

    _power = 1.0
    _family = losses.Poisson


@dataclass(repr=False, eq=False, kw_only=True)
class GammaRegressor(_GeneralizedLinear):
    """`PoissonRegressor` with `losses.Gamma`, for amounts `y > 0` such as the size of a claim.

    >>> model = GammaRegressor(alpha=0).fit([[0.0], [1.0]], [2.0, 6.0])
    >>> model.predict([[2.0]]).round(3).tolist()
    [18.0]

    Reference: McCullagh and Nelder, "Generalized Linear Models", chapter 8.
    """

    _power = 2.0
    _family = losses.Gamma


@dataclass(repr=False, eq=False, kw_only=True)
class TweedieRegressor(_GeneralizedLinear):
    """`PoissonRegressor` with `losses.Tweedie`, for amounts `y ≥ 0` that are often zero.

    Args:
        power: From 1 to 2. Or 0, which is the default as in scikit-learn, for least squares.
        link: "identity" for the power 0 and "log" for the others, which is what "auto" picks. With
            any other power or link the problem is not convex on all coefficients, and is refused.

    >>> model = TweedieRegressor(alpha=0, power=1.5).fit([[0.0], [0.0], [1.0]], [0.0, 4.0, 6.0])
    >>> model.predict([[2.0]]).round(3).tolist()
    [18.0]

    Reference: Jørgensen, "Exponential Dispersion Models".
    """

    power: float = 0.0
    link: str = "auto"

    @property
    def _power(self) -> float:  # type: ignore[override]
        return self.power

    def _family(self, *data: Any, **options: Any) -> Any:
        check_choice("link", self.link, "auto", "identity", "log")
        power = check_scalar(self.power, "power", Real)
        wrong_link = "log" if power == 0 else "identity"
        if not (power == 0 or 1 <= power <= 2) or self.link == wrong_link:
            raise ValueError(
                f"The deviance of power={power} with link={self.link!r} is not convex in all "
                "coefficients, so no fit could be proved the best. Use the power 0 with the "
                "identity link, or a power from 1 to 2 with the log link."
            )
        family = losses.Squared if power == 0 else partial(losses.Tweedie, power=power)
        return family(*data, **options)
