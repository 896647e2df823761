"""The orthant that steepest descent enters, for a separable penalty without groups."""

import jax.numpy as jnp
from jax import Array

from jaxprox._base import Struct
from jaxprox.penalties._face import Face
from jaxprox.penalties._separable import Separable


class Orthant(Struct):
    """A box with `x` in it or on its edge, within which the penalty is smooth.

    Attributes:
        pseudo_gradient: The subgradient of loss plus penalty that has the least norm.
        entering: The coordinates that `pseudo_gradient` takes off a kink or a bound.
        free: Those, and the ones that are at neither. The box holds all others fixed.
    """

    pseudo_gradient: Array
    entering: Array
    free: Array
    lower: Array
    upper: Array

    @staticmethod
    def at(penalty: Separable, x: Array, gradient: Array) -> "Orthant":
        smooth = gradient + penalty.l2 * x
        rightward = smooth + jnp.where(x >= 0, penalty.l1, -penalty.l1)
        leftward = smooth + jnp.where(x > 0, penalty.l1, -penalty.l1)
        pseudo_gradient = jnp.where((rightward < 0) & (x < penalty.upper), rightward, 0)
        pseudo_gradient = jnp.where((leftward > 0) & (x > penalty.lower), leftward, pseudo_gradient)
        inside = Face.at(penalty, x).free
        free = inside | (pseudo_gradient != 0)
        side = jnp.where(penalty.l1 == 0, 0, jnp.where(x == 0, -pseudo_gradient, x))
        lower = jnp.where(side > 0, jnp.maximum(penalty.lower, 0), penalty.lower)
        upper = jnp.where(side < 0, jnp.minimum(penalty.upper, 0), penalty.upper)
        return Orthant(
            pseudo_gradient,
            free & ~inside,
            free,
            jnp.where(free, lower, x),
            jnp.where(free, upper, x),
        )

    def project(self, x: Array) -> Array:
        return jnp.clip(x, self.lower, self.upper)

    def leaves(self, direction: Array) -> Array:
        """The entering coordinates that `direction` takes straight out again."""
        return self.entering & (jnp.sign(direction) * self.pseudo_gradient > 0)
