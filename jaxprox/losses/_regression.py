"""Losses for real-valued targets and counts."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxprox._base import Flag, as_reals, inspectable, require
from jaxprox.losses._divergence import divergence, log_where_positive, mixed_divergence
from jaxprox.losses._linear import LinearLoss, Margins
from jaxprox.prox import squared_modulus

_TYPICAL_LOSSES = 10


class _OfResiduals(LinearLoss, init=False):
    def _centred(self) -> LinearLoss:
        return self._replace(y=self.y - self._null_intercept()) if self.fit_intercept else self


class Squared(_OfResiduals, init=False):
    """Half the mean square, `½ mean |y − Xx − b|²`.

    Args:
        X: Dense, SciPy sparse, BCOO, BCSR, or from `jaxprox.linalg`. Its type sets the precision.
        y: One target per row, or a matrix with several; their losses add up and the coefficients
            are a matrix. A single column counts as a vector.
        sample_weight: Makes the mean a weighted one.
        fit_intercept: Minimise over an unpenalised `b`, which `intercept(x)` returns.

    >>> float(Squared([[1.0], [2.0]], [1.0, 4.0])([1.0]))
    1.0

    Reference: Tibshirani, "Regression Shrinkage and Selection via the Lasso".
    """

    _is_quadratic: ClassVar[bool] = True
    _engine_name: ClassVar[str | None] = "squared"
    _max_curvature: ClassVar[float] = 1.0

    def row_losses(self, z: Array) -> Array:
        return squared_modulus(z - self.y) / 2

    def _slopes(self, z: Array) -> Array:
        return z - self.y

    def _curvatures(self, z: Array) -> Array:
        return jnp.ones_like(z)

    def _dual_gaps(self, z: Array, scale: Array) -> Array:
        return (1 - scale) ** 2 * self.row_losses(z)

    def _best_intercept(self, z: Array, start: Array) -> Array:
        rough = self._weigh(self.y - z).sum(axis=0)
        return rough + self._weigh(self.y - z - rough[None]).sum(axis=0)

    def _takes_complex(self) -> bool:
        return True


class Huber(_OfResiduals):
    """The mean of `½ r²` where `|r| ≤ δ` and `δ (|r| − ½ δ)` beyond, for `r = y − Xx − b`.

    `delta` is in the units of `y`. The other arguments are those of `Squared`.

    >>> float(Huber([[1.0]], [3.0], delta=1.0)([0.0]))
    2.5

    Reference: Huber, "Robust Estimation of a Location Parameter".
    """

    delta: Array
    _engine_name: ClassVar[str | None] = "huber"
    _max_curvature: ClassVar[float] = 1.0

    def __init__(
        self,
        X: Any,
        y: Any,
        *,
        delta: ArrayLike = 1.0,
        sample_weight: Any = None,
        fit_intercept: bool = False,
    ) -> None:
        self._set(delta=as_reals(delta, "delta"))
        if self.delta.ndim != 0:
            raise ValueError(f"delta must be one number, not shape {self.delta.shape}.")
        super().__init__(X, y, sample_weight=sample_weight, fit_intercept=fit_intercept)
        self._set(delta=self.delta.astype(self.X.dtype))

    def row_losses(self, z: Array) -> Array:
        slopes = self._slopes(z)
        return slopes * (z - self.y - slopes / 2)

    def _slopes(self, z: Array) -> Array:
        delta = self.delta.astype(z.dtype)
        return jnp.clip(z - self.y, -delta, delta)

    def _scale(self, z: Array, deviance: Array) -> Array:
        """An outlier's distance is a constant in the loss, which a geometric mean hardly sees."""
        logs = self._weigh(jnp.log(self.row_losses(z) + self.delta**2)).sum(axis=0)
        return jnp.fmin(deviance, _TYPICAL_LOSSES * jnp.exp(logs).sum())

    def _curvatures(self, z: Array) -> Array:
        return (jnp.abs(z - self.y) <= self.delta.astype(z.dtype)).astype(z.dtype)

    def _dual_gaps(self, z: Array, scale: Array) -> Array:
        slopes = self._slopes(z)
        return (1 - scale) * slopes * (z - self.y - (1 + scale) * slopes / 2)

    def _parameter(self) -> Array:
        return self.delta

    def _intercept_bracket(self, z: Array) -> tuple[Array, Array]:
        return (self.y - z).min(axis=0), (self.y - z).max(axis=0)

    def _valid_targets(self) -> Flag:
        return require(inspectable(self.delta)[1] > 0, "delta must be greater than 0.")


class Poisson(LinearLoss, init=False):
    """The mean of `exp(z) − y z` for `z = Xx + b` and counts `y ≥ 0`.

    The constant `log y!` is left out. `tol` is relative to the half deviance, the mean of
    `y log y − y z + exp(z) − y`, plus the penalty. The arguments are those of `Squared`.

    >>> float(Poisson([[1.0]], [2.0])([0.0]))
    1.0

    Reference: McCullagh and Nelder, "Generalized Linear Models".
    """

    _engine_name: ClassVar[str | None] = "poisson"

    def row_losses(self, z: Array) -> Array:
        return jnp.exp(z) - self.y * z

    def _deviances(self, z: Array) -> Array:
        return divergence(self.y, self._rates(z), z - self._log_counts())

    def _constant(self) -> Any:
        xp, y = inspectable(self.y)
        return self._mean_of_data(y - y * xp.log(xp.where(y > 0, y, 1)))

    def _centred(self) -> LinearLoss:
        if not self.fit_intercept:
            return self
        level = jnp.exp(self._null_intercept()).max()
        return object.__new__(_RelativePoisson)._replace(**vars(self), level=level)

    def _rates(self, z: Array) -> Array:
        return jnp.exp(z)

    def _log_counts(self) -> Array:
        """The predictions that fit each count above zero exactly."""
        return log_where_positive(self.y)

    def _slopes(self, z: Array) -> Array:
        return jnp.exp(z) - self.y

    def _curvatures(self, z: Array) -> Array:
        return self._rates(z)

    def _dual_gaps(self, z: Array, scale: Array) -> Array:
        rates = self._rates(z)
        log_rates = z + jnp.log(self._rates(jnp.zeros_like(scale)))
        gaps = mixed_divergence(rates, log_rates, (1 - scale) * self._slopes(z))
        return jnp.where(jnp.isinf(rates), rates, jnp.maximum(gaps, 0))

    def _best_intercept(self, z: Array, start: Array) -> Array:
        counted = self._weigh(jnp.ones_like(z)) > 0
        top = jnp.max(z, axis=0, where=counted, initial=-jnp.inf, keepdims=True)
        ratio = self._weigh(self.y).sum(axis=0) / self._weigh(self._rates(z - top)).sum(axis=0)
        return jnp.log(ratio) - top[0]

    def _margins(self) -> Margins | None:
        y = np.asarray(self.y)
        return None if y.all() else Margins(np.negative, np.negative, y == 0, -np.log(y.mean()))

    def _valid_targets(self) -> Flag:
        y = inspectable(self.y)[1]
        valid = require(~(y < 0), "y holds a negative count. Poisson needs y >= 0.")
        if self.fit_intercept:
            valid &= require(self._occurs(y > 0), "y is zero everywhere, so no intercept fits it.")
        return valid


class _RelativePoisson(Poisson, init=False):
    """`Poisson` with predictions of `log(rate / level)`, in which large counts lose no digits."""

    level: Array
    _engine_name: ClassVar[str | None] = None

    def _kernel_family(self) -> tuple[str, Any]:
        return "relative_poisson", self.level

    def row_losses(self, z: Array) -> Array:
        return super().row_losses(z + jnp.log(self.level))

    def _rates(self, z: Array) -> Array:
        return self.level * jnp.exp(z)

    def _log_counts(self) -> Array:
        change = (self.y - self.level) / self.level
        near = jnp.abs(change) < 0.5
        far = log_where_positive(self.y / self.level)
        return jnp.where(near, jnp.log1p(jnp.where(near, change, 0)), far)

    def _slopes(self, z: Array) -> Array:
        near = self.level * jnp.expm1(z) - (self.y - self.level)
        return jnp.where(jnp.abs(z) < 0.5, near, self._rates(z) - self.y)

    def _best_intercept(self, z: Array, start: Array) -> Array:
        rough = super()._best_intercept(z, start)
        slope = self._weigh(self._slopes(z + rough[None])).sum(axis=0)
        return rough - slope / self._weigh(self.y).sum(axis=0)
