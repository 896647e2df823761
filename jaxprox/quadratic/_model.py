"""What the inner solvers may ask of a quadratic model."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox._pytree import Struct
from jaxprox.linalg._cg import Iterate, conjugate_gradients
from jaxprox.penalties._face import Face
from jaxprox.penalties._separable import Separable

_MAX_CG_STEPS = 250


class Goal(NamedTuple):
    """Stop when the decrease still to be had is `accuracy` times what has been achieved.

    It must also be below `at_most`, as far as one solve can bring it.
    """

    accuracy: Array
    achieved: Array
    at_most: Array | float = jnp.inf

    def met(self, remaining: Array, gained: Array | float) -> Array:
        total = self.achieved + gained
        reachable = jnp.finfo(total.dtype).eps ** 0.7 * total
        return remaining <= jnp.minimum(self.accuracy * total, jnp.maximum(self.at_most, reachable))


class Quadratic(Struct):
    """The curvature `H` of a local model `gᵀd + ½ dᵀHd`, on real vectors."""

    # Whether `_sweep` exists. Otherwise proximal gradient steps take its place.
    _has_coordinates: ClassVar[bool] = False
    _sweeps_groups: ClassVar[bool] = False
    # How many systems a Newton step may solve while it looks for the right face.
    _max_pivots: ClassVar[int] = 1
    # Whether sweeps tend to undo what a Newton step has found out about the face.
    _zigzags: ClassVar[bool] = False

    def matvec(self, v: Array) -> Array:
        """`H @ v`."""
        raise NotImplementedError

    def diagonal(self) -> Array:
        """The diagonal of `H`, kept positive; an estimate where only products are known."""
        raise NotImplementedError

    def _sweep(
        self, penalty: Separable, x: Array, slope: Array, goal: Goal, budget: Array
    ) -> tuple[Array, Array]:
        """Coordinate descent from `x`, where the model has gradient `slope`; and if it is done."""
        raise NotImplementedError

    def _descent_budget(self) -> Array:
        """How many sweeps to try before a Newton step on the face."""
        return jnp.int32(20)

    def _solve(self, face: Face, rhs: Array, goal: Goal, ridge: Array) -> Array:
        """Solve with `H` plus the penalty's Hessian on the free coordinates, about to `goal`.

        `ridge` is added in proportion to the diagonal. The result is NaN if it was too small.
        """

        def finished(iterate: Iterate) -> Array:
            remaining = self._remaining(iterate)
            # The face may be the wrong one, so a first solve need not be exact.
            plenty = remaining <= 1e-3 * iterate.total_gain
            return plenty | goal.met(remaining, 0.0) | (iterate.steps >= _MAX_CG_STEPS)

        return self._iterate(face, rhs, ridge, finished).x

    def _remaining(self, iterate: Iterate) -> Array:
        """About the gain that further steps of `_iterate` would bring."""
        return iterate.steps.astype(iterate.gain.dtype) * iterate.gain

    def _iterate(
        self, face: Face, rhs: Array, ridge: Array, finished: Callable[[Iterate], Array]
    ) -> Iterate:
        diagonal = self.diagonal()

        def system(v: Array) -> Array:
            return jnp.where(face.free, self.matvec(v) + face.hessian(v) + ridge * diagonal * v, 0)

        rhs = jnp.where(face.free, rhs, 0)
        return conjugate_gradients(system, rhs, diagonal + face.diagonal, finished)


def positive(diagonal: Array) -> Array:
    """A diagonal that can be divided by. An empty column has no slope either, so any value does."""
    tiny = jnp.finfo(diagonal.dtype).tiny
    return jnp.where(diagonal > tiny, diagonal, tiny**0.5)
