"""The loss for counts that vary more than Poisson's."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxprox._base import Flag, inspectable, require
from jaxprox.losses._divergence import divergence, log_where_positive
from jaxprox.losses._poisson import LogLink


class NegativeBinomial(LogLink):
    """The mean half deviance of counts `y ≥ 0` with the mean `μ = exp(Xx + b)`.

    For `r = 1 / dispersion` it is `y log(y / μ) − (y + r) log((y + r) / (μ + r))`. The other
    arguments are those of `Squared`.

    Args:
        dispersion: Above 0. The variance of `y` is `μ + dispersion · μ²`.

    >>> round(float(NegativeBinomial([[1.0]], [0.0])([0.0])), 4)
    0.6931

    Reference: Hilbe, "Negative Binomial Regression".
    """

    dispersion: Array
    _engine_name, _has_dual = "negative_binomial", True

    def __init__(
        self,
        X: Any,
        y: Any,
        *,
        dispersion: ArrayLike = 1.0,
        sample_weight: Any = None,
        fit_intercept: bool = False,
        offset: Any = None,
    ) -> None:
        self._take_numbers(dispersion=dispersion)
        super().__init__(
            X, y, sample_weight=sample_weight, fit_intercept=fit_intercept, offset=offset
        )

    def row_losses(self, z: Array) -> Array:
        """That of a binomial with `y` successes and `r` failures, as two divergences."""
        (r, success, failure), y = self._binomial(z), self.y
        shared = jnp.log1p(y / r) - jax.nn.softplus(z - jnp.log(r))
        successes = divergence(y, (y + r) * success, z - log_where_positive(y) + shared)
        return successes + divergence(jnp.full_like(z, r), (y + r) * failure, shared)

    def _binomial(self, z: Array) -> tuple[Array, Array, Array]:
        r = 1 / jnp.asarray(self.dispersion, z.dtype)
        return r, jax.nn.sigmoid(z - jnp.log(r)), jax.nn.sigmoid(jnp.log(r) - z)

    def _row_gradient(self, z: Array) -> Array:
        r, success, failure = self._binomial(z)
        return r * success - self.y * failure

    def _hessian_diagonal(self, z: Array) -> Array:
        r, success, failure = self._binomial(z)
        return (self.y + r) * success * failure

    def _dual_gaps(self, z: Array, scale: Array) -> Array:
        return self._divergence_bound(z, scale)

    def _intercept_bracket(self, z: Array) -> tuple[Array, Array]:
        least, largest = self._extremes(z)
        level = jnp.log(self._weigh(self.y).sum(axis=0))
        return level - largest, level - least

    def _parameters(self) -> Array:
        return self.dispersion

    def _valid_parameters(self) -> Flag:
        dispersion = inspectable(self.dispersion)[1]
        message = "dispersion must be finite and above 0. For 0, use Poisson."
        return require((dispersion > 0) & (dispersion < np.inf), message)
