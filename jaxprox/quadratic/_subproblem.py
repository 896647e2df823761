"""Minimising a quadratic model plus a penalty."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._pytree import Struct
from jaxprox.linalg._kernel import inner
from jaxprox.penalties._face import Face
from jaxprox.penalties._flat import FlatPenalty
from jaxprox.penalties._separable import Separable
from jaxprox.quadratic._model import Goal, Quadratic
from jaxprox.quadratic._proximal import proximal_descent

_MAX_ROUNDS = 20
_MAX_PROXIMAL_STEPS = 2000
_MAX_CUTS = 8


class _Candidate(NamedTuple):
    x: Array
    slope: Array
    value: Array


class Subproblem(Struct):
    """`min_u gradientᵀ(u − centre) + ½ (u − centre)ᵀ H (u − centre) + penalty(u)`."""

    model: Quadratic
    penalty: Separable | FlatPenalty
    centre: Array
    gradient: Array

    def descend(self, x: Array, slope: Array, goal: Goal, budget: Array) -> tuple[Array, Array]:
        """First-order steps: along coordinates where model and penalty allow, else proximal."""
        penalty = self.penalty
        if (
            isinstance(penalty, Separable)
            and penalty.groups is None
            and self.model._has_coordinates
        ):
            return self.model._sweep(penalty, x, slope, goal, budget)
        return proximal_descent(self.model, penalty, x, slope, goal, 2 * budget)

    def minimize(self, accuracy: Array) -> Array:
        """A point that gets all but about `accuracy` of the possible decrease.

        First-order steps find the face. Where they are slow, Newton steps on it finish the job.
        """
        start = _Candidate(self.centre, self.gradient, jnp.zeros_like(self.gradient[0]))
        if not isinstance(self.penalty, Separable):
            budget = jnp.int32(_MAX_PROXIMAL_STEPS // 2)
            return self.descend(start.x, start.slope, Goal(accuracy, -start.value), budget)[0]

        def take_round(carry: tuple[_Candidate, Array, Array]) -> tuple[_Candidate, Array, Array]:
            old, _, turn = carry
            goal = Goal(accuracy, -old.value)
            x, done = self.descend(old.x, old.slope, goal, self.model._descent_budget())
            new = lax.cond(done, lambda: old._replace(x=x), lambda: self._face_step(x, accuracy))
            return new, done | ~(new.value < old.value), turn + 1

        first = start, jnp.bool_(False), jnp.int32(0)
        return lax.while_loop(lambda c: ~c[1] & (c[2] < _MAX_ROUNDS), take_round, first)[0].x

    def _candidate(self, x: Array) -> _Candidate:
        slope = self.gradient + self.model.matvec(x - self.centre)
        smooth = inner(self.gradient + slope, x - self.centre) / 2
        return _Candidate(x, slope, smooth + self.penalty.change(self.centre, x))

    def _better(self, best: _Candidate, other: _Candidate) -> _Candidate:
        # Without positive curvature a lower model value need not be a descent direction.
        convex = inner(other.slope - self.gradient, other.x - self.centre) >= 0
        wins = (other.value < best.value) & convex
        return jax.tree.map(lambda a, b: jnp.where(wins, a, b), other, best)

    def _face_step(self, x: Array, accuracy: Array) -> _Candidate:
        """Newton's step on the face of `x`.

        Coordinates that would leave the face stop at its edge, and the system is solved again
        without them. If that finds nothing lower, the first step is cut back instead.
        """
        penalty = self.penalty
        assert isinstance(penalty, Separable)
        start = self._candidate(x)
        goal = Goal(accuracy, -start.value)

        def pivot(carry: tuple) -> tuple:
            base, best, first_direction, ridge, solves, _ = carry
            face = Face.at(penalty, base.x)
            direction = self.model._solve(face, -(base.slope + face.gradient), goal, ridge)
            failed = ~jnp.isfinite(direction).all()
            direction = jnp.where(failed, 0, direction)
            base = self._candidate(face.advance(direction, 1.0))
            first_direction = jnp.where(solves == 0, direction, first_direction)
            solves += ~failed
            crossed = (face.reach(direction)[0].min() <= 1) & (solves < self.model._max_pivots())
            again = jnp.where(failed, ridge < 1, crossed)
            ridge = jnp.where(failed, 32 * ridge, ridge)
            return base, self._better(best, base), first_direction, ridge, solves, again

        ridge = jnp.asarray(8 * jnp.finfo(x.dtype).eps)
        first = start, start, jnp.zeros_like(x), ridge, jnp.int32(0), jnp.bool_(True)
        _, best, direction, *_ = lax.while_loop(lambda carry: carry[-1], pivot, first)

        face = Face.at(penalty, x)
        edge = face.reach(direction)[0].min()

        def cut(carry: tuple[_Candidate, Array, Array]) -> tuple[_Candidate, Array, Array]:
            best, length, turn = carry
            # Up to the first edge the step is sure to help, unless the penalty is curved.
            shorter = jnp.where(length > edge, jnp.maximum(length / 3, edge), length / 3)
            shorter = jnp.where(turn == _MAX_CUTS - 3, jnp.minimum(shorter, edge), shorter)
            other = self._candidate(face.advance(direction, shorter))
            return self._better(best, other), shorter, turn + 1

        def unimproved(carry: tuple[_Candidate, Array, Array]) -> Array:
            return ~(carry[0].value < start.value) & (carry[2] < _MAX_CUTS)

        return lax.while_loop(unimproved, cut, (best, jnp.ones_like(edge), jnp.int32(0)))[0]
