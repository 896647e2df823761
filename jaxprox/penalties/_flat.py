"""A penalty as a function of one real vector, which is how solvers see it."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxprox._base import Layout, Struct, static
from jaxprox.penalties._base import Penalty


class FlatPenalty(Struct):
    """It shares `metric`, `prox` and `change` with `Separable`, but has only a uniform metric."""

    penalty: Penalty
    layout: Layout = static()
    separable: ClassVar[None] = None

    def __call__(self, x: Array) -> Array:
        return jnp.asarray(self.penalty(self.layout.unflatten(x)), x.dtype)

    def metric(self, diagonal: Array) -> Array:
        return diagonal.max()

    def preconditioner(self, diagonal: Array) -> Array:
        """A coordinate that the loss ignores is curved by the penalty, as in matrix completion."""
        ignored = diagonal <= jnp.finfo(diagonal.dtype).eps ** 3 * diagonal.max()
        return jnp.where(ignored, diagonal.max(), diagonal)

    def prox(self, x: Array, step: Array) -> Array:
        return self.layout.flatten(self.penalty.prox(self.layout.unflatten(x), step))

    def change(self, old: Array, new: Array) -> Array:
        return self(new) - self(old)

    def dual(self, v: Array, limit: Array) -> tuple[Array, Array]:
        """The largest `s ≤ limit` at which the conjugate `h*(s·v)` is finite, and that value."""
        scale = jnp.minimum(self.penalty._dual_scale(self.layout.unflatten(v)), limit)
        scale = scale.astype(v.dtype)
        return scale, self.penalty._conjugate(self.layout.unflatten(scale * v)).astype(v.dtype)
