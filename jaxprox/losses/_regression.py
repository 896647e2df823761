"""Losses for real-valued targets and counts."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import xlogy
from jax.typing import ArrayLike

from jaxprox._checks import Flag, as_reals, inspectable, require
from jaxprox.losses._linear import LinearLoss
from jaxprox.prox._common import squared_modulus


class Squared(LinearLoss, init=False):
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
    _max_curvature: ClassVar[float] = 1.0

    def _losses(self, z: Array) -> Array:
        return squared_modulus(z - self.y) / 2

    def _slopes(self, z: Array) -> Array:
        return z - self.y

    def _curvatures(self, z: Array) -> Array:
        return jnp.ones_like(z)

    def _dual_gaps(self, z: Array, scale: Array) -> Array:
        return (1 - scale) ** 2 * self._losses(z)

    def _best_intercept(self, z: Array, start: Array) -> Array:
        rough = self._weigh(self.y - z).sum(axis=0)
        return rough + self._weigh(self.y - z - rough).sum(axis=0)

    def _takes_complex(self) -> bool:
        return True


class Huber(LinearLoss):
    """The mean of `½ r²` where `|r| ≤ δ` and `δ (|r| − ½ δ)` beyond, for `r = y − Xx − b`.

    `delta` is in the units of `y`. The other arguments are those of `Squared`.

    >>> float(Huber([[1.0]], [3.0], delta=1.0)([0.0]))
    2.5

    Reference: Huber, "Robust Estimation of a Location Parameter".
    """

    delta: Array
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

    def _losses(self, z: Array) -> Array:
        slopes = self._slopes(z)
        return slopes * (z - self.y - slopes / 2)

    def _slopes(self, z: Array) -> Array:
        return jnp.clip(z - self.y, -self.delta, self.delta)

    def _curvatures(self, z: Array) -> Array:
        return (jnp.abs(z - self.y) <= self.delta).astype(z.dtype)

    def _dual_gaps(self, z: Array, scale: Array) -> Array:
        slopes = self._slopes(z)
        return (1 - scale) * slopes * (z - self.y - (1 + scale) * slopes / 2)

    def _intercept_bracket(self, z: Array) -> tuple[Array, Array]:
        return (self.y - z).min(axis=0), (self.y - z).max(axis=0)

    def _valid_targets(self) -> Flag:
        return require(inspectable(self.delta)[1] > 0, "delta must be greater than 0.")


class Poisson(LinearLoss, init=False):
    """The mean of `exp(z) − y z` for `z = Xx + b` and counts `y ≥ 0`.

    The constant `log y!` is left out. The arguments are those of `Squared`.

    >>> float(Poisson([[1.0]], [2.0])([0.0]))
    1.0

    Reference: McCullagh and Nelder, "Generalized Linear Models".
    """

    def _losses(self, z: Array) -> Array:
        return jnp.exp(z) - self.y * z

    def _slopes(self, z: Array) -> Array:
        return jnp.exp(z) - self.y

    def _curvatures(self, z: Array) -> Array:
        return jnp.exp(z)

    def _dual_gaps(self, z: Array, scale: Array) -> Array:
        rate = jnp.exp(z)
        mixed = scale * rate + (1 - scale) * self.y
        gaps = xlogy(mixed, mixed) - mixed * z + (1 - scale) * (rate - self.y)
        return jnp.where(jnp.isinf(rate), rate, jnp.maximum(gaps, 0))

    def _best_intercept(self, z: Array, start: Array) -> Array:
        counted = self._weigh(jnp.ones_like(z)) > 0
        top = jnp.max(z, axis=0, where=counted, initial=-jnp.inf)
        ratio = self._weigh(self.y).sum(axis=0) / self._weigh(jnp.exp(z - top)).sum(axis=0)
        return jnp.log(ratio) - top

    def _valid_targets(self) -> Flag:
        y = inspectable(self.y)[1]
        valid = require(~(y < 0), "y holds a negative count. Poisson needs y >= 0.")
        if self.fit_intercept:
            valid &= require(self._occurs(y > 0), "y is zero everywhere, so no intercept fits it.")
        return valid
