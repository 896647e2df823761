"""The loss for counts."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxprox._base import Flag, inspectable, require, require_rows
from jaxprox.losses._divergence import divergence, log_where_positive, mixed_divergence
from jaxprox.losses._linear import LinearLoss, Margins


class LogLink(LinearLoss, init=False):
    """A loss whose predictions are the logarithms of means that are to fit `y ≥ 0`."""

    _link = "log"

    def _divergence_bound(self, z: Array, scale: Array) -> Array:
        """Two bounds from above: by the χ² divergence of each term, and by convexity."""
        excess = (1 - scale) * self._row_gradient(z)
        return jnp.fmin(
            excess * (excess / self._hessian_diagonal(z)), (1 - scale) * self.row_losses(z)
        )

    def _margins(self) -> Margins | None:
        typical = jnp.log(self._weigh(self.y).sum(axis=0, keepdims=True))
        return Margins(jnp.negative, self.y == 0, -jnp.where(jnp.isfinite(typical), typical, 0))

    def _admitted(self) -> Any:
        return inspectable(self.y)[1] >= 0

    def _valid_targets(self) -> Flag:
        y = inspectable(self.y)[1]
        name = type(self).__name__
        valid = require_rows(~(y < 0), f"y holds a negative count or amount. {name} needs y >= 0.")
        if self.fit_intercept:
            valid &= require(self._occurs(y > 0), "y is zero everywhere, so no intercept fits it.")
        return valid


class Poisson(LogLink, init=False):
    """The mean of `exp(z) − y z` for `z = Xx + b` and counts `y ≥ 0`.

    The constant `log y!` is left out. `tol` is relative to the half deviance, the mean of
    `y log y − y z + exp(z) − y`, plus the penalty. The arguments are those of `Squared`. For
    counts over unequal exposures, pass `offset=log(exposure)`.

    >>> float(Poisson([[1.0]], [2.0])([0.0]))
    1.0

    Reference: McCullagh and Nelder, "Generalized Linear Models".
    """

    _engine_name, _has_dual = "poisson", True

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

    def _row_gradient(self, z: Array) -> Array:
        return jnp.exp(z) - self.y

    def _hessian_diagonal(self, z: Array) -> Array:
        return self._rates(z)

    def _dual_gaps(self, z: Array, scale: Array) -> Array:
        rates = self._rates(z)
        log_rates = z + jnp.log(self._rates(jnp.zeros_like(scale)))
        gaps = mixed_divergence(rates, log_rates, (1 - scale) * self._row_gradient(z))
        return jnp.where(jnp.isinf(rates), rates, jnp.maximum(gaps, 0))

    def _best_intercept(self, z: Array, start: Array) -> Array:
        top = self._extremes(z)[1][None]
        ratio = self._weigh(self.y).sum(axis=0) / self._weigh(self._rates(z - top)).sum(axis=0)
        return jnp.log(ratio) - top[0]


class _RelativePoisson(Poisson, init=False):
    """`Poisson` with predictions of `log(rate / level)`, in which large counts lose no digits."""

    level: Array

    def _parameters(self) -> Array:
        return self.level

    def row_losses(self, z: Array) -> Array:
        return super().row_losses(z + jnp.log(self.level))

    def _rates(self, z: Array) -> Array:
        return self.level * jnp.exp(z)

    def _log_counts(self) -> Array:
        change = (self.y - self.level) / self.level
        near = jnp.abs(change) < 0.5
        far = log_where_positive(self.y / self.level)
        return jnp.where(near, jnp.log1p(jnp.where(near, change, 0)), far)

    def _row_gradient(self, z: Array) -> Array:
        near = self.level * jnp.expm1(z) - (self.y - self.level)
        return jnp.where(jnp.abs(z) < 0.5, near, self._rates(z) - self.y)

    def _best_intercept(self, z: Array, start: Array) -> Array:
        first = super()._best_intercept(z, start)
        gradient = self._weigh(self._row_gradient(z + first[None])).sum(axis=0)
        return first - gradient / self._weigh(self.y).sum(axis=0)
