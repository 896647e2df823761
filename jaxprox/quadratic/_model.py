"""What the inner solvers may ask of a quadratic model."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxprox._base import Iterate, Struct, conjugate_gradients, first_iterate
from jaxprox.penalties import Face
from jaxprox.quadratic._stopping import Goal, Truncation


class Quadratic(Struct):
    """The curvature `H` of a local model `gᵀd + ½ dᵀHd`, on real vectors.

    `Subproblem` calls the private methods, which a model overrides where it knows a faster way.
    """

    # How many systems a Newton step may solve while it looks for the right face.
    _max_pivots: ClassVar[int] = 1
    # Products between two looks at the stopping rule, at each of which a GPU waits for its host.
    _block: ClassVar[int] = 1

    def matvec(self, v: Array) -> Array:
        """`H @ v`."""
        raise NotImplementedError

    def diagonal(self) -> Array:
        """The diagonal of `H`, kept positive; an estimate where only products are known."""
        raise NotImplementedError

    def _minimize(
        self, penalty: Any, centre: Array, gradient: Array, goal: Goal
    ) -> tuple[Array, Array | None] | None:
        """`Subproblem.minimize`, or None to leave it to the general method."""
        return None

    def _newton_step(self, face: Face, rhs: Array, rule: Truncation) -> Array:
        """Solve with `H` plus the penalty's Hessian on the free coordinates."""
        diagonal = self.diagonal()

        def system(v: Array) -> Array:
            curved = self.matvec(v) + face.hessian(v) + rule.ridge * diagonal * v
            return jnp.where(face.free, curved, 0)

        rhs, preconditioner = jnp.where(face.free, rhs, 0), self._preconditioner(face, diagonal)
        first = first_iterate(rhs, preconditioner)

        def finished(at: Iterate) -> Array:
            return rule.reached(at, self._remaining(at), first, face)

        return conjugate_gradients(system, rhs, preconditioner, finished, self._block).x

    def _solve(self, face: Face, rhs: Array, rule: Truncation) -> Array:
        """`_newton_step`, or a factorisation if there is one. That gives NaN if it fails."""
        return self._newton_step(face, rhs, rule)

    def _preconditioner(self, face: Face, diagonal: Array) -> Any:
        return diagonal + face.diagonal

    def _remaining(self, at: Iterate) -> Array:
        """About the gain that further steps of conjugate gradients would bring."""
        return at.steps.astype(at.gain.dtype) * at.gain


def positive(diagonal: Array) -> Array:
    """A diagonal that can be divided by. An empty column has no gradient, so any value does."""
    tiny = jnp.finfo(diagonal.dtype).tiny
    return jnp.where(diagonal > tiny, diagonal, tiny**0.5)
