"""Minimising a quadratic model plus a penalty."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxprox._base import Struct, cond, inner, plus, static, while_loop
from jaxprox.penalties import Face, FlatPenalty, Separable
from jaxprox.quadratic._model import Quadratic
from jaxprox.quadratic._proximal import proximal_descent
from jaxprox.quadratic._stopping import Goal, Truncation

_MAX_ROUNDS, _SWEEPS_PER_ROUND = 20, 20
_MAX_CG_STEPS = 250
_MAX_PROXIMAL_STEPS = 2000
_MAX_CUTS = 8


class _Candidate(NamedTuple):
    x: Array
    gradient: Array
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

    def minimize(self, goal: Goal) -> tuple[Array, Array | None]:
        """A point that meets the goal, and `X` times it if the model has that at hand."""
        found = self.model._minimize(self.penalty, self.centre, self.gradient, goal)
        return found or (self.by_rounds(goal), None)

    def descend(self, x: Array, gradient: Array, goal: Goal, sweeps: Array) -> tuple[Array, Array]:
        """First-order steps: along coordinates where model and penalty allow, else proximal."""
        if (form := self.penalty.separable) is not None and form.groups is None:
            return self.model._sweep(form, x, gradient, goal, sweeps)
        return proximal_descent(self.model, self.penalty, x, gradient, goal, 2 * sweeps)

    def newton_step(self, face: Face, rhs: Array, rule: Truncation) -> Array:
        """Conjugate gradients on the Newton system of a face."""
        return self.model._newton_step(face, rhs, rule)

    def solve(self, face: Face, rhs: Array, ridge: Array, gain: Array | float = 0.0) -> Array:
        """The same system, until about `gain` is left. NaN if the ridge was too small."""
        # The face may be the wrong one, so a first solve need not be exact.
        rule = Truncation(ridge, _MAX_CG_STEPS, gain_fraction=1e-3, gain=gain)
        return self.model._solve(face, rhs, rule)

    def by_rounds(self, goal: Goal) -> Array:
        """First-order steps find the face. Where they are slow, Newton steps on it finish."""
        if self.penalty.separable is None:
            sweeps = jnp.int32(_MAX_PROXIMAL_STEPS // 2)
            return self.descend(self.centre, self.gradient, goal, sweeps)[0]

        def take_round(carry: tuple[_Candidate, Array, Array]) -> tuple[_Candidate, Array, Array]:
            old, _, turn = carry
            rest = goal._replace(achieved=goal.achieved - old.value)
            x, done = self.descend(old.x, old.gradient, rest, jnp.int32(_SWEEPS_PER_ROUND))
            new = cond(done, lambda: old._replace(x=x), lambda: self.face_step(x, goal))
            return new, done | ~(new.value < old.value), turn + 1

        start = _Candidate(self.centre, self.gradient, jnp.zeros_like(self.gradient[0]))
        first = start, jnp.bool_(False), jnp.int32(0)
        return while_loop(lambda c: ~c[1] & (c[2] < _MAX_ROUNDS), take_round, first)[0].x

    def candidate(self, x: Array) -> _Candidate:
        gradient = self.gradient + self.model.matvec(x - self.centre)
        smooth = inner(self.gradient + gradient, x - self.centre) / 2
        return _Candidate(x, gradient, smooth + self.penalty.change(self.centre, x))

    def _better(self, best: _Candidate, other: _Candidate) -> _Candidate:
        # Without positive curvature a lower model value need not be a descent direction.
        convex = inner(other.gradient - self.gradient, other.x - self.centre) >= 0
        return optax.tree.where((other.value < best.value) & convex, other, best)

    def face_step(self, x: Array, goal: Goal, cautious: Array | bool = False) -> _Candidate:
        """Newton's step on the face of `x`.

        Coordinates that would leave the face stop at its edge, and the system is solved again
        without them. If that finds nothing lower, the first step is cut back instead. A `cautious`
        step ends at the first edge each time, which is slow but cannot go uphill.
        """
        penalty, start, diagonal = self.penalty.separable, self.candidate(x), self.model.diagonal()
        assert penalty is not None
        allowance = goal._replace(achieved=0.0).allowance(-start.value)

        def pivot(old: _Pivoting) -> _Pivoting:
            face = Face.at(penalty, old.base.x)
            rhs = -(old.base.gradient + face.gradient)
            direction = self.solve(face, rhs, old.ridge, allowance)
            failed = ~jnp.isfinite(direction).all()
            direction = jnp.where(failed, 0, direction)
            edge = face.reach(direction)[0].min()
            # Dependent columns leave a direction that only the ridge bounds. Following it to the
            # first edge costs nothing and removes one of them.
            on_ridge = old.ridge * inner(direction, diagonal * direction)
            flat = ((on_ridge > inner(rhs, direction) / 16) | cautious) & (edge < 1)
            base = self.candidate(face.advance(direction, jnp.where(flat, edge, 1)))
            fresh = old.pivots == 0
            pivots = plus(old.pivots, ~flat & ~failed)
            crossed = (edge <= 1) & (pivots < self.model._max_pivots)
            return _Pivoting(
                base=base,
                best=self._better(old.best, base),
                first_base=optax.tree.where(fresh, old.base, old.first_base),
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
