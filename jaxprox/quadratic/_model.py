"""What the inner solvers may ask of a quadratic model, and when they stop."""

from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox._base import Iterate, Struct, conjugate_gradients, count, first_iterate
from jaxprox.penalties import Face, Separable
from jaxprox.quadratic._proximal import wide_sweeps

if TYPE_CHECKING:
    from jaxprox.quadratic._subproblem import Subproblem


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
        gain_share: Of the decrease still to be had, over that so far. `gain` is for it alone.
        residual: Of its norm over the first, or `residual_if_crossing` once the step leaves the
            face. These two, `crossings` and `radius` are given together.
        crossings: Of the number of coordinates that the step takes off the face.
        radius: Of the length of the step.
    """

    ridge: Any
    steps: Any
    size: Any = None
    gain_share: Any = None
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
            reached |= remaining <= jnp.maximum(self.gain_share * at.total_gain, self.gain)
        if self.crossings is not None:
            crossing, norm = count(face.reach(at.x)[0] <= 1), jnp.linalg.norm
            allowed = jnp.where(crossing > 0, self.residual_if_crossing, self.residual)
            reached |= norm(at.residual) <= allowed * norm(first.residual)
            reached |= (crossing.astype(float) >= self.crossings) | (norm(at.x) >= self.radius)
        return reached

    def for_kernel(self, dtype: Any) -> Array:
        off = 0, 0, 0, 0, -1, 0, 0, jnp.inf, jnp.inf
        limits = (a if a is not None else b for a, b in zip(self, off, strict=True))
        return jnp.stack([jnp.asarray(limit, dtype) for limit in limits])


class Quadratic(Struct):
    """The curvature `H` of a local model `gᵀd + ½ dᵀHd`, on real vectors.

    `Subproblem` calls the private methods, which a model overrides where it knows a faster way.
    """

    # How many systems a Newton step may solve while it looks for the right face.
    _max_pivots: ClassVar[int] = 1

    def matvec(self, v: Array) -> Array:
        """`H @ v`."""
        raise NotImplementedError

    def diagonal(self) -> Array:
        """The diagonal of `H`, kept positive; an estimate where only products are known."""
        raise NotImplementedError

    def _minimize(self, problem: "Subproblem", goal: Goal) -> tuple[Array, Array | None]:
        return problem.by_rounds(goal), None

    def _sweep(
        self, penalty: Separable, x: Array, slope: Array, goal: Goal, sweeps: Array
    ) -> tuple[Array, Array]:
        """About so many sweeps of coordinate descent from `x`; and whether they met the goal."""
        return wide_sweeps(self, penalty, x, slope, goal, sweeps)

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

        return conjugate_gradients(system, rhs, preconditioner, finished).x

    def _solve(self, face: Face, rhs: Array, rule: Truncation) -> Array:
        """`_newton_step`, or a factorisation if there is one. That gives NaN if it fails."""
        return self._newton_step(face, rhs, rule)

    def _preconditioner(self, face: Face, diagonal: Array) -> Any:
        return diagonal + face.diagonal

    def _remaining(self, at: Iterate) -> Array:
        """About the gain that further steps of conjugate gradients would bring."""
        return at.steps.astype(at.gain.dtype) * at.gain


def positive(diagonal: Array) -> Array:
    """A diagonal that can be divided by. An empty column has no slope either, so any value does."""
    tiny = jnp.finfo(diagonal.dtype).tiny
    return jnp.where(diagonal > tiny, diagonal, tiny**0.5)
