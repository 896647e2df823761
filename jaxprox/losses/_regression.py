"""Losses of the residuals of real-valued targets."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxprox._base import Flag, inspectable, require
from jaxprox.losses._linear import LinearLoss
from jaxprox.losses._rows import loses_digits, origin_of
from jaxprox.prox import squared_modulus

_TYPICAL_LOSSES = 10


class _OfResiduals(LinearLoss, init=False):
    def _take_level(self, ignored: Any) -> Any:
        y, offset, level = self.y, self.offset, 0
        if loses_digits(y, self.X.dtype) and isinstance(offset, np.ndarray):
            y = y - offset
            self._set(y=y, offset=np.zeros_like(offset), _shift=offset.astype(self.X.dtype))
        else:
            level = super()._take_level(ignored)
        if not (self.fit_intercept and loses_digits(y, self.X.dtype)):
            return level
        origin = origin_of(y, ignored)  # type: ignore[arg-type]
        if origin.any():
            self._set(y=np.subtract(y, origin, dtype=np.int64 if y.dtype.kind == "u" else None))
            taken = origin if self._shift is None else origin + self._shift
            self._set(_shift=np.asarray(taken, self.X.dtype))
        return level + origin

    def _centred(self) -> LinearLoss:
        loss = self if self.offset is None else self._replace(y=self.y - self.offset, offset=None)
        return loss._replace(y=loss.y - loss._null_intercept()) if self.fit_intercept else loss


class Squared(_OfResiduals, init=False):
    """Half the mean square, `½ mean |y − Xx − b|²`.

    Args:
        X: Dense, SciPy sparse, BCOO, BCSR, or from `jaxprox.linalg`. Its type sets the precision.
        y: One target per row, or a matrix with several; their losses add up and the coefficients
            are a matrix. A single column counts as a vector.
        sample_weight: Makes the mean a weighted one.
        fit_intercept: Minimise over an unpenalised `b`, which `intercept(x)` returns.
        offset: A known part of the predictions, which become `Xx + b + offset`. It has one value
            per row, or the shape of the predictions.

    >>> float(Squared([[1.0], [2.0]], [1.0, 4.0])([1.0]))
    1.0

    Reference: Tibshirani, "Regression Shrinkage and Selection via the Lasso".
    """

    _is_quadratic: ClassVar[bool] = True
    _engine_name, _has_dual = "squared", True
    _max_curvature: ClassVar[float] = 1.0

    def row_losses(self, z: Array) -> Array:
        return squared_modulus(z - self.y) / 2

    def _row_gradient(self, z: Array) -> Array:
        return z - self.y

    def _hessian_diagonal(self, z: Array) -> Array:
        return jnp.ones_like(z)

    def _dual_gaps(self, z: Array, scale: Array) -> Array:
        return (1 - scale) ** 2 * self.row_losses(z)

    def _best_intercept(self, z: Array, start: Array) -> Array:
        first = self._weigh(self.y - z).sum(axis=0)
        return first + self._weigh(self.y - z - first[None]).sum(axis=0)

    def _takes_complex(self) -> bool:
        return True


class ClippedGradient(_OfResiduals, init=False):
    """A parabola around a residual of zero, which goes on as a line at either end."""

    delta: Array
    _engine_name, _has_dual = "clipped", True

    def _limits(self) -> tuple[Any, Any, Any]:
        """The least and the largest gradient, and the parabola's curvature."""
        raise NotImplementedError

    def _limits_for(self, z: Array) -> list[Array]:
        return [jnp.asarray(limit, z.dtype) for limit in self._limits()]

    def _parameters(self) -> Array:
        return jnp.stack(self._limits_for(self.y))

    def row_losses(self, z: Array) -> Array:
        gradient = self._row_gradient(z)
        return gradient * (z - self.y - gradient / (2 * self._limits_for(z)[2]))

    def _row_gradient(self, z: Array) -> Array:
        least, largest, curvature = self._limits_for(z)
        return jnp.clip(curvature * (z - self.y), least, largest)

    def _hessian_diagonal(self, z: Array) -> Array:
        curvature = self._limits_for(z)[2]
        return jnp.where(self._row_gradient(z) == curvature * (z - self.y), curvature, 0)

    def _damping(self, z: Array) -> Array:
        """The weights of reweighted least squares, which hold back the rows near the parabola."""
        least, largest, curvature = self._limits_for(z)
        return curvature / jnp.fmax(2 * curvature * jnp.abs(z - self.y) / (largest - least), 1)

    def _scale(self, z: Array, deviance: Array) -> Array:
        """An outlier's distance is a constant in the loss, which a geometric mean hardly sees."""
        least, largest, curvature = self._limits_for(z)
        floor = (largest - least) ** 2 / (4 * curvature)
        logs = self._weigh(jnp.log(self.row_losses(z) + floor)).sum(axis=0)
        return jnp.fmin(deviance, _TYPICAL_LOSSES * jnp.exp(logs).sum())

    def _dual_gaps(self, z: Array, scale: Array) -> Array:
        gradient, curvature = self._row_gradient(z), self._limits_for(z)[2]
        return (1 - scale) * gradient * (z - self.y - (1 + scale) * gradient / (2 * curvature))

    def _intercept_bracket(self, z: Array) -> tuple[Array, Array]:
        return self._extremes(self.y - z)

    def _valid_parameters(self) -> Flag:
        return require(inspectable(self.delta)[1] > 0, "delta must be greater than 0.")


class Huber(ClippedGradient):
    """The mean of `½ r²` where `|r| ≤ δ` and `δ (|r| − ½ δ)` beyond, for `r = y − Xx − b`.

    `delta` is in the units of `y`. The other arguments are those of `Squared`.

    >>> float(Huber([[1.0]], [3.0], delta=1.0)([0.0]))
    2.5

    Reference: Huber, "Robust Estimation of a Location Parameter".
    """

    _max_curvature: ClassVar[float] = 1.0

    def __init__(
        self,
        X: Any,
        y: Any,
        *,
        delta: ArrayLike = 1.0,
        sample_weight: Any = None,
        fit_intercept: bool = False,
        offset: Any = None,
    ) -> None:
        self._take_numbers(delta=delta)
        super().__init__(
            X, y, sample_weight=sample_weight, fit_intercept=fit_intercept, offset=offset
        )
        self._set(delta=self.delta.astype(self.X.dtype))

    def _limits(self) -> tuple[Any, Any, Any]:
        return -self.delta, self.delta, 1.0
