"""The exact Hessian, by products."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxprox.losses import FlatLoss, Point
from jaxprox.quadratic._equilibrate import estimate_diagonal
from jaxprox.quadratic._model import Quadratic, positive


class ExactHessian(Quadratic):
    """`H = ∇² loss(x)` for any loss, applied without being formed.

    Vectors list the entries of `x`, leaf after leaf.

    Reference: Pearlmutter, "Fast Exact Multiplication by the Hessian".
    """

    _product: Callable[[Array], Array]
    _diagonal: Array

    def matvec(self, v: Array) -> Array:
        return self._product(v)

    def diagonal(self) -> Array:
        return self._diagonal


def exact_hessian(loss: FlatLoss, point: Point, damping: Array | float = 0.0) -> ExactHessian:
    product = loss.hessian(point, damping)
    diagonal = loss.hessian_diagonal(point, damping)
    if diagonal is None:
        # Where the loss is linear, a step should be about as long as `x`.
        gradient = jnp.ones_like(point.x) if point.gradient is None else point.gradient
        steepest, reach = jnp.abs(jnp.stack([gradient, point.x])).max(axis=1)
        flat = positive(steepest / jnp.maximum(reach, 1))
        diagonal = estimate_diagonal(product, point.x, flat)
    return ExactHessian(product, positive(diagonal))
