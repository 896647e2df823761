"""The exact Hessian, by products."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxprox._base import Layout, PyTree
from jaxprox.losses import FlatLoss, Point, as_loss, as_start, flatten_loss
from jaxprox.quadratic._equilibrate import estimate_diagonal
from jaxprox.quadratic._model import Quadratic, positive


class ExactHessian(Quadratic):
    """`H = ∇² loss(x)` for any loss, applied without being formed.

    Vectors list the entries of `x`, leaf after leaf.

    >>> import jax.numpy as jnp
    >>> hessian = ExactHessian.of(lambda x: jnp.sum(x**3), jnp.array([1.0, 2.0]))
    >>> hessian.matvec(jnp.ones(2)).tolist()
    [6.0, 12.0]

    Reference: Pearlmutter, "Fast Exact Multiplication by the Hessian".
    """

    _product: Callable[[Array], Array]
    _diagonal: Array

    @staticmethod
    def of(loss: Any, x: PyTree, *, args: tuple[PyTree, ...] = ()) -> "ExactHessian":
        """The Hessian of `loss` at `x`."""
        return exact_hessian(*evaluated(loss, x, args))

    def matvec(self, v: Array) -> Array:
        return self._product(v)

    def diagonal(self) -> Array:
        return self._diagonal


def exact_hessian(loss: FlatLoss, point: Point, damping: Array | float = 0.0) -> ExactHessian:
    product = loss.hessian(point, damping)
    diagonal = loss.hessian_diagonal(point, damping)
    if diagonal is None:
        # Where the loss is linear, a step should be about as long as `x`.
        slope = 1 if point.gradient is None else jnp.abs(point.gradient).max()
        flat = positive(slope / jnp.maximum(jnp.abs(point.x).max(), 1))
        diagonal = estimate_diagonal(product, point.x, flat)
    return ExactHessian(product, positive(diagonal))


def evaluated(loss: Any, x: PyTree, args: tuple[PyTree, ...]) -> tuple[FlatLoss, Point]:
    loss = as_loss(loss, args)
    x = as_start(loss, x)
    flat = flatten_loss(loss, Layout.of(x))
    vector = flat.layout.flatten(x)
    return flat, flat.at(vector, flat.products(vector))
