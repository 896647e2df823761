"""Losses for amounts, such as the cost of insurance claims."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp
from jax.typing import ArrayLike

from jaxprox._base import Flag, inspectable, require, require_rows
from jaxprox.losses._divergence import exp_remainder, log_where_positive
from jaxprox.losses._poisson import LogLink

_LOWEST = -60.0  # of a prediction for a target of zero, below which its `exp(−z)` could overflow


class Tweedie(LogLink):
    """The mean half deviance of amounts `y ≥ 0` with the mean `μ = exp(Xx + b)`.

    For the power `p` it is `y²⁻ᵖ / ((1 − p) (2 − p)) − y μ¹⁻ᵖ / (1 − p) + μ²⁻ᵖ / (2 − p)`. The
    other arguments are those of `Squared`.

    Args:
        power: The variance of `y` grows as `μᵖ`. It lies between 1, for `Poisson`, and 2, for
            `Gamma`. With other powers the loss would not be convex.

    >>> round(float(Tweedie([[1.0]], [4.0], power=1.5)([0.0])), 4)
    2.0

    Reference: Jørgensen, "Exponential Dispersion Models".
    """

    power: Array
    _engine_name, _has_dual = "tweedie", True

    def __init__(
        self,
        X: Any,
        y: Any,
        *,
        power: ArrayLike = 1.5,
        sample_weight: Any = None,
        fit_intercept: bool = False,
        offset: Any = None,
    ) -> None:
        self._take_numbers(power=power)
        super().__init__(
            X, y, sample_weight=sample_weight, fit_intercept=fit_intercept, offset=offset
        )

    def row_losses(self, z: Array) -> Array:
        (a, b), positive, logs = self._exponents(z), self.y > 0, log_where_positive(self.y)
        u = jnp.where(positive, z - logs, 0)
        bowl = u**2 * (a * exp_remainder(a * u) + b * exp_remainder(-b * u))
        factor = jnp.where(positive, bowl, 1 / jnp.where(positive, 1, a))
        return jnp.exp(a * jnp.where(positive, logs, z)) * factor

    def _exponents(self, z: Array) -> tuple[Array, Array]:
        power = jnp.asarray(self.power, z.dtype)
        return 2 - power, power - 1

    def _gradient_terms(self, z: Array) -> tuple[Array, Array]:
        """The gradient is `μ²⁻ᵖ − y μ¹⁻ᵖ`. These are its two terms."""
        a, b = self._exponents(z)
        bounded = jnp.where(self.y > 0, z, jnp.maximum(z, _LOWEST))
        return jnp.exp(a * z), self.y * jnp.exp(-b * bounded)

    def _row_gradient(self, z: Array) -> Array:
        return jnp.subtract(*self._gradient_terms(z))

    def _hessian_diagonal(self, z: Array) -> Array:
        (a, b), (down, up) = self._exponents(z), self._gradient_terms(z)
        return a * down + b * up

    def _dual_gaps(self, z: Array, scale: Array) -> Array:
        return self._divergence_bound(z, scale)

    def _best_intercept(self, z: Array, start: Array) -> Array:
        (a, b), weights = self._exponents(z), self._weigh(jnp.ones_like(z))
        return logsumexp(-b * z, 0, weights * self.y) - logsumexp(a * z, 0, weights)

    def _parameters(self) -> Array:
        return self.power

    def _admitted(self) -> Any:
        y = inspectable(self.y)[1]
        return (y > 0) | ((y == 0) & (inspectable(self.power)[1] < 2))

    def _valid_parameters(self) -> Flag:
        power = inspectable(self.power)[1]
        message = "power must lie between 1 and 2. With any other the loss is not convex."
        return require((power >= 1) & (power <= 2), message)

    def _valid_targets(self) -> Flag:
        power, y = inspectable(self.power)[1], inspectable(self.y)[1]
        message = f"{type(self).__name__} needs y > 0. Tweedie with a power below 2 takes zeros."
        return require_rows(~(y <= 0) | (power < 2), message) & super()._valid_targets()


class Gamma(Tweedie):
    """The mean half deviance `y / μ − log(y / μ) − 1` of amounts `y > 0`, for `μ = exp(Xx + b)`.

    The arguments are those of `Squared`.

    >>> round(float(Gamma([[1.0]], [2.0])([0.0])), 4)
    0.3069

    Reference: McCullagh and Nelder, "Generalized Linear Models", chapter 8.
    """

    def __init__(
        self,
        X: Any,
        y: Any,
        *,
        sample_weight: Any = None,
        fit_intercept: bool = False,
        offset: Any = None,
    ) -> None:
        super().__init__(
            X, y, power=2, sample_weight=sample_weight, fit_intercept=fit_intercept, offset=offset
        )

    def _margins(self) -> None:
        return None
