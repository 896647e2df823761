"""The Hessian `W ⊗ W` of a log determinant, on a working set of a triangle's entries."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxprox._base import Iterate, cond, count, inner, while_loop
from jaxprox._engine import call, kernel
from jaxprox.losses import diagonal_of, multiplicity, order_of, rows_and_columns, sandwich
from jaxprox.penalties import Face, Separable
from jaxprox.quadratic._model import Quadratic
from jaxprox.quadratic._proximal import wide_sweeps
from jaxprox.quadratic._splitting import admm
from jaxprox.quadratic._stopping import Goal
from jaxprox.quadratic._subproblem import Subproblem

_COLLINEAR, _NEARLY_SINGULAR = 10, 100  # variance inflation factors
_MAX_ROUNDS, _ROUNDS_AFTER_ADMM, _SWEEPS_PER_ROUND = 20, 2, 20


class Kronecker(Quadratic):
    """`D ↦ W D W` at `X = W⁻¹`. In the engine, a visit costs a few rows of its component.

    Reference: Hsieh, Sustik, Dhillon and Ravikumar, "Sparse Inverse Covariance Matrix Estimation
    Using Quadratic Approximation".
    """

    x: Array
    inverse: Array
    hessian_diagonal: Array
    wanted: Array
    _max_pivots: ClassVar[int] = 8

    @staticmethod
    def of(x: Array, inverse: Array, wanted: Array) -> "Kronecker":
        rows, columns = rows_and_columns(order_of(x))
        variances = diagonal_of(inverse)
        pairs = 2 * (variances[rows] * variances[columns] + inverse**2)
        return Kronecker(x, inverse, jnp.where(rows == columns, inverse**2, pairs), wanted)

    def matvec(self, v: Array) -> Array:
        return multiplicity(order_of(v)).astype(v.dtype) * _sandwich(self.inverse, v, self.wanted)

    def diagonal(self) -> Array:
        return self.hessian_diagonal

    def _num_inflated(self, factor: float) -> Array:
        return count(diagonal_of(self.x) * diagonal_of(self.inverse) > factor)

    def _minimize(
        self, penalty: Any, centre: Array, gradient: Array, goal: Goal
    ) -> tuple[Array, None]:
        """Conjugate gradients cope with a few nearly singular directions, and ADMM with many."""
        problem, order = Subproblem(self, penalty, centre, gradient), order_of(self.x)
        counts = multiplicity(order).astype(self.x.dtype)
        reach = jnp.where(self.wanted & (penalty.upper > 0), penalty.l1 / counts, jnp.inf)
        singular = 8 * self._num_inflated(_NEARLY_SINGULAR) >= order

        def by_admm() -> tuple[Array, Array]:
            x, done = admm(self.x, problem.gradient / counts, reach, goal)
            return x, jnp.where(done, jnp.int32(0), jnp.int32(_ROUNDS_AFTER_ADMM))

        x, rounds = cond(singular, by_admm, lambda: (self.x, jnp.int32(_MAX_ROUNDS)))

        def take_round(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
            old, _, turn = carry
            rest = goal._replace(achieved=goal.achieved - old.value)
            x, done = self._sweep(penalty, old.x, old.gradient, rest, jnp.int32(_SWEEPS_PER_ROUND))
            # Sweeps tend to undo what a Newton step has found out, unless it is a cautious one.
            new = cond(
                done,
                lambda: old._replace(x=x),
                lambda: problem.face_step(problem.candidate(x), goal, turn % 4 == 3),
            )
            return new, done | ~(new.value < old.value), turn + 1

        first = problem.candidate(x), jnp.bool_(False), jnp.int32(0)
        return while_loop(lambda c: ~c[1] & (c[2] < rounds), take_round, first)[0].x, None

    def _remaining(self, at: Iterate) -> Array:
        return at.size / 2  # a bound, given this preconditioner

    def _preconditioner(self, face: Face, diagonal: Any = None) -> Callable[[Array], Array]:
        """`X ⊗ X`: the inverse if every entry is free, and else a bound on it from above."""
        counts = multiplicity(order_of(self.x)).astype(self.x.dtype)
        return lambda r: _sandwich(self.x, r / counts, face.free)

    def _sweep(
        self, penalty: Separable, x: Array, gradient: Array, goal: Goal, sweeps: Array
    ) -> tuple[Array, Array]:
        new, done = _sweeps(self, penalty, x, gradient, goal, sweeps)

        def confirmed() -> Array:
            face, end_gradient = Face.at(penalty, new), gradient + self.matvec(new - x)
            residual = jnp.where(face.free, end_gradient + face.gradient, 0)
            gained = -inner(gradient + end_gradient, new - x) / 2 - penalty.change(x, new)
            return inner(residual, self._preconditioner(face)(residual)) / 2 <= goal.allowance(
                gained
            )

        # Sweeps gain nothing along the directions in which nearly collinear variables leave room.
        return new, cond(done & (self._num_inflated(_COLLINEAR) > 0), confirmed, lambda: done)


@kernel("sandwich")
def _sandwich(outer: Array, triangle: Array, chosen: Array) -> Array:
    """`sandwich` at the chosen entries, of a triangle that is zero at the others."""
    return jnp.where(chosen, sandwich(outer, triangle), 0)


def _on_engine(
    model: Kronecker, penalty: Separable, x: Array, gradient: Array, goal: Goal, sweeps: Array
) -> tuple[Array, Array]:
    found = call(
        "kronecker_sweeps",
        **penalty.for_engine() | goal._asdict(),
        x=x,
        gradient=gradient,
        hessian_diagonal=model.hessian_diagonal,
        inverse=model.inverse,
        chosen=model.wanted,
        max_sweeps=sweeps,
    )
    return found["x"], found["done"]


_sweeps = kernel(_on_engine, exact=False)(wide_sweeps)
