"""Minimising a quadratic model plus a penalty."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox._control import choose, cond, while_loop
from jaxprox._pytree import Struct, static
from jaxprox.linalg._kernel import inner, plus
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


class _Pivoting(NamedTuple):
    base: _Candidate
    best: _Candidate
    first_base: _Candidate
    first_direction: Array
    ridge: Array
    pivots: Array
    solves: Array
    again: Array


class Subproblem(Struct):
    """`min_u gradientᵀ(u − centre) + ½ (u − centre)ᵀ H (u − centre) + penalty(u)`.

    Attributes:
        complete: Whether every coordinate of the problem may move.
    """

    model: Quadratic
    penalty: Separable | FlatPenalty
    centre: Array
    gradient: Array
    complete: bool = static(default=False)

    def descend(self, x: Array, slope: Array, goal: Goal, budget: Array) -> tuple[Array, Array]:
        """First-order steps: along coordinates where model and penalty allow, else proximal."""
        penalty = self.penalty
        if (
            isinstance(penalty, Separable)
            and (penalty.groups is None or self.model._sweeps_groups)
            and self.model._has_coordinates
        ):
            return self.model._sweep(penalty, x, slope, goal, budget)
        return proximal_descent(self.model, penalty, x, slope, goal, 2 * budget)

    def minimize(
        self,
        accuracy: Array,
        rough: Array | bool = False,
        at_most: Array | float = jnp.inf,
        head_start: Array | float = 0.0,
    ) -> tuple[Array, Array]:
        """A point that gets all but about `accuracy` of the possible decrease; and if it was easy.

        First-order steps find the face. Where they are slow, Newton steps on it finish the job,
        unless the model is too `rough` for them. A `head_start` counts as decrease already made.
        """
        start = _Candidate(self.centre, self.gradient, jnp.zeros_like(self.gradient[0]))
        if not isinstance(self.penalty, Separable):
            budget = jnp.int32(_MAX_PROXIMAL_STEPS // 2)
            return self.descend(
                start.x, start.slope, Goal(accuracy, head_start - start.value, at_most), budget
            )

        def take_round(carry: tuple[_Candidate, Array, Array]) -> tuple[_Candidate, Array, Array]:
            old, _, turn = carry
            goal = Goal(accuracy, head_start - old.value, at_most)
            x, done = self.descend(old.x, old.slope, goal, self.model._descent_budget())
            stop = done | rough
            cautious = self.model._zigzags and turn % 4 == 3
            new = cond(stop, lambda: old._replace(x=x), lambda: self.face_step(x, goal, cautious))
            return new, stop | ~(new.value < old.value), jnp.where(done, turn, turn + 1)

        first = start, jnp.bool_(False), jnp.int32(0)
        last, _, slow = while_loop(lambda c: ~c[1] & (c[2] < _MAX_ROUNDS), take_round, first)
        return last.x, slow == 0

    def candidate(self, x: Array) -> _Candidate:
        slope = self.gradient + self.model.matvec(x - self.centre)
        smooth = inner(self.gradient + slope, x - self.centre) / 2
        return _Candidate(x, slope, smooth + self.penalty.change(self.centre, x))

    def _better(self, best: _Candidate, other: _Candidate) -> _Candidate:
        # Without positive curvature a lower model value need not be a descent direction.
        convex = inner(other.slope - self.gradient, other.x - self.centre) >= 0
        return choose((other.value < best.value) & convex, other, best)

    def face_step(self, x: Array, goal: Goal, cautious: Array | bool = False) -> _Candidate:
        """Newton's step on the face of `x`.

        Coordinates that would leave the face stop at its edge, and the system is solved again
        without them. If that finds nothing lower, the first step is cut back instead. A `cautious`
        step ends at the first edge each time, which is slow but cannot go uphill.
        """
        penalty = self.penalty
        assert isinstance(penalty, Separable)
        start = self.candidate(x)
        goal = goal._replace(achieved=-start.value)

        def pivot(old: _Pivoting) -> _Pivoting:
            face = Face.at(penalty, old.base.x)
            rhs = -(old.base.slope + face.gradient)
            direction = self.model._solve(face, rhs, goal, old.ridge)
            failed = ~jnp.isfinite(direction).all()
            direction = jnp.where(failed, 0, direction)
            edge = face.reach(direction)[0].min()
            # Dependent columns leave a direction that only the ridge bounds. Following it to the
            # first edge costs nothing and removes one of them.
            on_ridge = old.ridge * inner(direction, self.model.diagonal() * direction)
            flat = ((on_ridge > inner(rhs, direction) / 16) | cautious) & (edge < 1)
            base = self.candidate(face.advance(direction, jnp.where(flat, edge, 1)))
            fresh = old.pivots == 0
            pivots = plus(old.pivots, ~flat & ~failed)
            crossed = (edge <= 1) & (pivots < self.model._max_pivots)
            return _Pivoting(
                base=base,
                best=self._better(old.best, base),
                first_base=choose(fresh, old.base, old.first_base),
                first_direction=jnp.where(fresh, direction, old.first_direction),
                ridge=jnp.where(failed, 32 * old.ridge, old.ridge),
                pivots=pivots,
                solves=old.solves + 1,
                again=(failed | crossed) & (old.solves < 8 * self.model._max_pivots),
            )

        ridge, none = jnp.asarray(jnp.finfo(x.dtype).eps ** 0.8, x.dtype), jnp.int32(0)
        first = _Pivoting(
            start, start, start, jnp.zeros_like(x), ridge, none, none, jnp.bool_(True)
        )
        last = while_loop(lambda at: at.again, pivot, first)
        start, direction, best = last.first_base, last.first_direction, last.best

        face = Face.at(penalty, start.x)
        edge = face.reach(direction)[0].min()

        def cut(carry: tuple[_Candidate, Array, Array]) -> tuple[_Candidate, Array, Array]:
            best, length, turn = carry
            # Up to the first edge the step is sure to help, unless the penalty is curved.
            shorter = jnp.where(length > edge, jnp.maximum(length / 3, edge), length / 3)
            shorter = jnp.where(turn == _MAX_CUTS - 3, jnp.minimum(shorter, edge), shorter)
            other = self.candidate(face.advance(direction, shorter))
            return self._better(best, other), shorter, turn + 1

        def unimproved(carry: tuple[_Candidate, Array, Array]) -> Array:
            return ~(carry[0].value < start.value) & (carry[2] < _MAX_CUTS)

        return while_loop(unimproved, cut, (best, jnp.ones_like(edge), jnp.int32(0)))[0]
