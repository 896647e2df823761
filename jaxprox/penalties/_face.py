"""The face of a separable penalty: the region around a point in which it is smooth."""

import jax.numpy as jnp
from jax import Array

from jaxprox._base import Struct, divided
from jaxprox.penalties._separable import Separable
from jaxprox.prox import safe_sqrt


class Face(Struct):
    """The penalty's derivatives at `x`, on the coordinates that are `free` of kinks and bounds.

    Its Hessian is `diag(diagonal) − r rᵀ` within each group, for `r = radial`.
    """

    penalty: Separable
    x: Array
    free: Array
    gradient: Array
    diagonal: Array
    radial: Array | None

    @staticmethod
    def at(penalty: Separable, x: Array) -> "Face":
        free = ((x != 0) | (penalty.l1 == 0)) & (x > penalty.lower) & (x < penalty.upper)
        diagonal, radial = penalty.l2, None
        if penalty.group_weight is not None:
            norms = penalty.group_norms(x)
            free &= (norms > 0) | (penalty.group_weight == 0)
            norms = jnp.where(norms > 0, norms, 1)
            diagonal += penalty.group_weight / norms
            radial = safe_sqrt(penalty.group_weight / norms) * x / norms
        return Face(penalty, x, free, penalty.l1 * jnp.sign(x) + diagonal * x, diagonal, radial)

    def hessian(self, v: Array) -> Array:
        if self.radial is None:
            return self.diagonal * v
        return self.diagonal * v - self.radial * self.penalty.group_sums(self.radial * v)

    def reach(self, direction: Array) -> tuple[Array, Array]:
        """For each coordinate, the step length at which it leaves the face, and its value there.

        A group leaves, for zero, when it has turned by a right angle.
        """
        penalty, x = self.penalty, self.x
        edge = jnp.where(direction > 0, penalty.upper, penalty.lower)
        to_kink = (penalty.l1 > 0) & (jnp.sign(x) * direction < 0) & (jnp.sign(x) * edge <= 0)
        edge = jnp.where(to_kink, 0, edge)
        lengths = jnp.where(direction == 0, jnp.inf, divided(edge - x, direction))
        if penalty.group_weight is None:
            return lengths, edge
        inward = -penalty.group_sums(x * direction)
        turning = (penalty.group_weight > 0) & (inward > 0)
        group_lengths = jnp.where(turning, divided(penalty.group_sums(x * x), inward), jnp.inf)
        return jnp.minimum(lengths, group_lengths), jnp.where(turning, 0, edge)

    def advance(self, direction: Array, length: Array | float) -> Array:
        """`x + length · direction`, with each coordinate stopped exactly where it would leave."""
        lengths, edge = self.reach(direction)
        moved = jnp.clip(self.x + length * direction, self.penalty.lower, self.penalty.upper)
        return jnp.where(length >= lengths, edge, moved)
