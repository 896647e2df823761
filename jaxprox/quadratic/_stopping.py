"""When the inner solvers stop."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox._base import Iterate, sums
from jaxprox.penalties import Face


class Goal(NamedTuple):
    """Stop when the decrease still to be had is `accuracy` times what has been achieved.

    It must also be below `at_most`, as far as one solve can bring it.
    """

    accuracy: Array | float
    achieved: Array | float = 0.0
    at_most: Array | float = jnp.inf

    def allowance(self, gained: Array) -> Array:
        """What may remain, after a further gain."""
        total = self.achieved + gained
        reachable = jnp.finfo(total.dtype).eps ** 0.7 * total
        return jnp.minimum(self.accuracy * total, jnp.maximum(self.at_most, reachable))


class Truncation(NamedTuple):
    """Conjugate gradients end as soon as one of these limits is reached. None turns one off.

    Attributes:
        ridge: No limit, but what is added to the matrix in proportion to its diagonal.
        size: Of the squared residual in the preconditioner's metric, over its first value.
        gain_fraction: Of the decrease still to be had, over that so far. `gain` is for it alone.
        residual: Of its norm over the first, or `residual_if_crossing` once the step leaves the
            face. These two, `crossings` and `radius` are given together.
        crossings: Of the number of coordinates that the step takes off the face.
        radius: Of the length of the step.
    """

    ridge: Any
    steps: Any
    size: Any = None
    gain_fraction: Any = None
    gain: Any = None
    residual: Any = None
    residual_if_crossing: Any = None
    crossings: Any = None
    radius: Any = None

    def reached(self, at: Iterate, remaining: Array, first: Iterate, face: Face) -> Array:
        reached = at.steps >= self.steps
        if self.size is not None:
            reached |= at.size <= self.size * first.size
        if self.gain is not None:
            reached |= remaining <= jnp.maximum(self.gain_fraction * at.total_gain, self.gain)
        if self.crossings is not None:
            crosses = (face.reach(at.x)[0] <= 1).astype(at.x.dtype)
            crossing, left, whole, length = sums(
                crosses, at.residual**2, first.residual**2, at.x**2
            )
            allowed = jnp.where(crossing > 0, self.residual_if_crossing, self.residual)
            reached |= left <= allowed**2 * whole
            reached |= (crossing >= self.crossings) | (length >= self.radius**2)
        return reached
