"""Second derivatives of a loss that has only a rule for reverse mode."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._base import central_difference, forward_derivative, full_precision
from jaxprox.losses._flat import FlatLoss


def twice_differentiable(loss: FlatLoss, x: Array) -> type[FlatLoss]:
    """The class under which `grad` can go through the gradient of `loss`."""
    exact = not loss.is_function or forward_derivative(loss.gradient, x) is not None
    return type(loss) if exact else _ByDifferences


class _ByDifferences(FlatLoss):
    def gradient(self, x: Array) -> Array:
        return _gradient(FlatLoss(self.loss, self.layout), x)


@jax.custom_vjp
def _gradient(loss: FlatLoss, x: Array) -> Array:
    return loss.gradient(x)


def _backward(saved: tuple[FlatLoss, Array], cotangent: Array) -> tuple[Any, Array]:
    """Mixed derivatives commute, so this is the change of all first derivatives along it."""
    loss, x = saved

    def gradients(x: Array) -> Any:
        with full_precision():
            found = jax.grad(FlatLoss.value, (0, 1), allow_int=True)(loss, x)
        return jax.tree.map(lambda a: a if jnp.issubdtype(a.dtype, jnp.inexact) else None, found)

    return central_difference(gradients, x, cotangent)


_gradient.defvjp(lambda loss, x: (loss.gradient(x), (loss, x)), _backward)
