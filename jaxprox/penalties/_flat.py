"""A penalty as a function of one real vector, which is how solvers see it."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxprox._base import Layout, Struct, inner, static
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

    def change(self, old: Array, new: Array, tilt: Array | None = None) -> Array:
        return self(new) - self(old) + (0 if tilt is None else inner(tilt, new - old))

    def changes(self, old: Array, new: Array) -> Array:
        """A vector whose sum is `change`."""
        return jnp.pad(self.change(old, new)[None], (0, old.size - 1))

    def dual(self, v: Array) -> tuple[Array, Array]:
        """The largest `s ≤ 1` at which the conjugate `h*(s·v)` is finite, and that value."""
        scale = self.penalty._dual_scale(self.layout.unflatten(v)).astype(v.dtype)
        return scale, self.penalty._conjugate(self.layout.unflatten(scale * v)).astype(v.dtype)
