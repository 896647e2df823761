"""The Gaussian likelihood as a function of the precision matrix."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxprox._base import inner
from jaxprox.losses._base import Loss
from jaxprox.losses._flat import FlatLoss, Point, completed
from jaxprox.losses._triangle import inverse, log_determinant, multiplicity, order_of
from jaxprox.penalties import Separable


class LogDet(Loss):
    """`tr(S X) − log det X`, and infinite unless `X` is positive definite.

    `S` and `X` are triangles, so that no solver can make `X` asymmetric.

    Attributes:
        bounded: Whether the problem that it is part of is known to have a minimum.
        ray_weights: Those of an l1 norm that, added to the penalty, could not bring one about.
    """

    covariance: Array
    multiplicity: Array
    bounded: Array
    ray_weights: Array
    _structure, _suits_lockstep = "log_det", False

    def __init__(self, covariance: Array) -> None:
        self._set(covariance=covariance, multiplicity=multiplicity(order_of(covariance)))
        self._set(bounded=jnp.bool_(False), ray_weights=jnp.zeros((), covariance.dtype))

    def __call__(self, x: Array) -> Array:
        value = self.trace(x) - log_determinant(x)
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    @property
    def counts(self) -> Array:
        """How often each entry of the triangle stands in the matrix."""
        return self.multiplicity.astype(self.covariance.dtype)

    def trace(self, x: Array) -> Array:
        return inner(self.counts * self.covariance, x)

    @property
    def order(self) -> int:
        return order_of(self.covariance)

    def shrunk(self, reach: Array) -> Array:
        """`S`, with its diagonal raised and the rest shrunk evenly, as far as `reach` allows."""
        S, off = self.covariance, self.multiplicity == 2
        fraction = jnp.where(off & (S != 0), reach / jnp.abs(S), 1).min()
        return jnp.where(off, (1 - fraction) * S, S + reach)


class FlatLogDet(FlatLoss):
    """Its gradient is `S − W` for `W = X⁻¹`, and its Hessian `W ⊗ W`."""

    loss: LogDet
    needs_proof: ClassVar[bool] = True
    is_log_determinant: ClassVar[bool] = True

    def complete(self, point: Point) -> Point:
        terms = jnp.abs(self.loss.counts * self.loss.covariance * point.x)
        return completed(point, self.gradient(point.x), 2 * terms.sum())

    def units(self) -> Array:
        return jnp.sqrt(self.loss.counts)

    def cheap_newcomers(self) -> int:
        """About one factorisation for a few sweeps."""
        return max(self.loss.covariance.size // 32, super().cheap_newcomers())

    def scale_of_value(self, value: Array) -> Array:
        """Half the optimum's `tr(S X)` plus its penalty, which the units of `S` do not move."""
        return jnp.full_like(value, self.loss.order / 2)

    def gradient(self, x: Array) -> Array:
        return self.loss.counts * (self.loss.covariance - inverse(x))

    def inverse(self, point: Point) -> Array:
        if point.rounding is None:  # not completed
            return inverse(point.x)
        return self.loss.covariance - point.gradient / self.loss.counts

    def reach(self, penalty: Separable) -> Array:
        """How far `W` may lie from `S` in each entry, under a weighted l1 norm."""
        return jnp.where(penalty.upper == 0, jnp.inf, penalty.l1 / self.loss.counts)

    def dual_value(self, point: Point, penalty: Separable) -> Array:
        """`log det V + p` for the `V` within reach that is nearest to `W`: below the optimum."""
        centre, reach = self.loss.covariance, self.reach(penalty)
        shift = jnp.clip(self.inverse(point) - centre, -reach, reach)
        # On the support the shift is the whole reach, and rounding errors there would add up.
        almost = jnp.sign(point.x) * shift > (1 - jnp.finfo(shift.dtype).eps ** 0.4) * reach
        log_det = log_determinant(centre + jnp.where(almost, jnp.sign(point.x) * reach, shift))
        return jnp.where(jnp.isnan(log_det), -jnp.inf, log_det + self.loss.order)

    def seems_unbounded(self, point: Point, penalty_value: Array, rounding: Array) -> Array:
        # Newton's method cannot follow the ray further than half the digits.
        growth = self.loss.trace(point.x) + penalty_value
        growth += jnp.sum(self.loss.ray_weights * jnp.abs(point.x))
        return (growth <= rounding / jnp.finfo(growth.dtype).eps ** 0.5) & ~self.loss.bounded
