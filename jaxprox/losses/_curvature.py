"""The Hessian of a linear model's loss with respect to its predictions."""

from dataclasses import KW_ONLY

import jax.numpy as jnp
from jax import Array

from jaxprox._base import Struct, matmul, static


class Curvature(Struct):
    """A diagonal Hessian. If `centred`, the intercept follows every change of the predictions.

    Attributes:
        totals: The sums of `weights` over the rows, if they are known.
    """

    weights: Array
    centred: bool = static()
    _: KW_ONLY
    totals: Array | None = None

    def apply(self, change: Array) -> Array:
        if self.centred:
            change = change + self.response(change)[None]
        return self._product(change)

    def response(self, change: Array) -> Array:
        """How the best intercept answers a `change` of the predictions, to first order."""
        return -self.intercept_step(self._product(change).sum(axis=0))

    def balanced(self, row_gradient: Array, total: Array) -> Array:
        """The row gradient, whose sum is `total`, once the intercept has taken a Newton step."""
        return row_gradient - self._product(self.intercept_step(total)[None])

    def intercept_step(self, gradient: Array) -> Array:
        """The change of the intercept that changes its gradient by `gradient`."""
        return gradient / (self.weights.sum(axis=0) if self.totals is None else self.totals)

    def _product(self, change: Array) -> Array:
        return self.weights * change


class SoftmaxCurvature(Curvature):
    """`diag(weights_i) − roots_i roots_iᵀ` for each sample `i`."""

    roots: Array

    def intercept_step(self, gradient: Array) -> Array:
        sums = self.weights.sum(axis=0)
        # A common shift changes nothing; the constant term makes the step sum to zero.
        hessian = jnp.diag(sums) - matmul(self.roots.T, self.roots) + sums.mean() / sums.size
        return jnp.linalg.solve(hessian, gradient)

    def _product(self, change: Array) -> Array:
        return self.weights * change - self.roots * jnp.sum(self.roots * change, 1, keepdims=True)
