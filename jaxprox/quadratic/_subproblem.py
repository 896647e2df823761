"""Minimising a quadratic model plus a penalty."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxprox._base import Struct, cond, plus, static, sums, while_loop
from jaxprox.penalties import Face, FlatPenalty, Separable
from jaxprox.quadratic._model import Quadratic
from jaxprox.quadratic._proximal import STEPS_PER_SWEEP, proximal_descent
from jaxprox.quadratic._stopping import Goal, Truncation

_MAX_ROUNDS, _SWEEPS_PER_ROUND = 20, 20
_MAX_CG_STEPS = 250
_MAX_PROXIMAL_STEPS = 2000
_MAX_CUTS = 8


class _Candidate(NamedTuple):
    x: Array
    gradient: Array
    value: Array
    convex: Array  # whether the model curves up on the way to `x`, so that it is a descent


class _Pivoting(NamedTuple):
    """`anchor` and `direction` are those of the first step, and `length` that of its last cut."""

    base: _Candidate
    best: _Candidate
    anchor: Array
    anchor_value: Array
    direction: Array
    length: Array
    ridge: Array
    pivots: Array
    solves: Array
    cuts: Array
    pivoting: Array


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

    def by_descent(self, goal: Goal) -> Array:
        """First-order steps alone."""
        budget = jnp.int32(_MAX_PROXIMAL_STEPS)
        x, *_ = proximal_descent(self.model, self.penalty, self.centre, self.gradient, goal, budget)
        return x

    def descend(self, start: _Candidate, goal: Goal, sweeps: Array) -> tuple[_Candidate, Array]:
        """Proximal steps for so many sweeps of coordinate descent; and if they met the goal."""
        entrywise = (form := self.penalty.separable) is not None and form.groups is None
        budget = (STEPS_PER_SWEEP if entrywise else 2) * sweeps
        goal = goal._replace(achieved=goal.achieved - start.value)
        x, done, gradient = proximal_descent(
            self.model, self.penalty, start.x, start.gradient, goal, budget
        )
        return self.candidate(x, gradient - self.gradient), done

    @property
    def origin(self) -> _Candidate:
        """The model at its centre."""
        return _Candidate(
            self.centre, self.gradient, jnp.zeros_like(self.gradient[0]), jnp.bool_(True)
        )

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
            return self.by_descent(goal)

        def take_round(carry: tuple[_Candidate, Array, Array]) -> tuple[_Candidate, Array, Array]:
            old, _, turn = carry
            new, done = self.descend(old, goal, jnp.int32(_SWEEPS_PER_ROUND))
            new = self.face_step(new, goal, wanted=~done)
            return new, done | ~(new.value < old.value), turn + 1

        first = self.origin, jnp.bool_(False), jnp.int32(0)
        return while_loop(lambda c: ~c[1] & (c[2] < _MAX_ROUNDS), take_round, first)[0].x

    def candidate(self, x: Array, curved: Array | None = None) -> _Candidate:
        """The model at `x`. `curved` is `H (x − centre)`, if that is known."""
        move = x - self.centre
        curved = self.model.matvec(move) if curved is None else curved
        changes = self.penalty.changes(self.centre, x) + self.gradient * move
        value, energy = sums(changes, curved * move)
        return _Candidate(x, self.gradient + curved, value + energy / 2, energy >= 0)

    def face_step(
        self,
        start: _Candidate,
        goal: Goal,
        cautious: Array | bool = False,
        wanted: Array | bool = True,
    ) -> _Candidate:
        """Newton's step on the face of `start`, if one is `wanted`.

        Coordinates that would leave the face stop at its edge, and the system is solved again
        without them. If that finds nothing lower, the first step is cut back instead. A `cautious`
        step ends at the first edge each time, which is slow but cannot go uphill.
        """
        penalty, x, diagonal = self.penalty.separable, start.x, self.model.diagonal()
        assert penalty is not None
        allowance = goal._replace(achieved=0.0).allowance(-start.value)

        def newton(old: _Pivoting, face: Face) -> tuple[Array, Array, Array]:
            rhs = -(old.base.gradient + face.gradient)
            direction = self.solve(face, rhs, old.ridge, allowance)
            size, gain = sums(diagonal * direction**2, rhs * direction)
            # Dependent columns leave a direction that only the ridge bounds. Following it to the
            # first edge costs nothing and removes one of them.
            return direction, ~jnp.isfinite(size), (old.ridge * size > gain / 16) | cautious

        def advance(old: _Pivoting) -> _Pivoting:
            pivoting, no = old.pivoting, jnp.bool_(False)
            face = Face.at(penalty, jnp.where(pivoting, old.base.x, old.anchor))
            found, failed, flat = cond(
                pivoting, lambda: newton(old, face), lambda: (old.direction, no, no)
            )
            direction = jnp.where(failed, 0, found)
            edge = face.reach(direction)[0].min()
            flat &= edge < 1
            # Up to the first edge a step is sure to help, unless the penalty is curved.
            cut = jnp.where(old.length > edge, jnp.maximum(old.length / 3, edge), old.length / 3)
            cut = jnp.where(old.cuts == _MAX_CUTS - 3, jnp.minimum(cut, edge), cut)
            length = jnp.where(pivoting, jnp.where(flat, edge, 1), cut)
            new = self.candidate(face.advance(direction, length))
            fresh, pivots = pivoting & (old.pivots == 0), plus(old.pivots, ~flat & ~failed)
            crossed = (edge <= 1) & (pivots < self.model._max_pivots)
            return _Pivoting(
                base=new,
                best=optax.tree.where((new.value < old.best.value) & new.convex, new, old.best),
                anchor=jnp.where(fresh, face.x, old.anchor),
                anchor_value=jnp.where(fresh, old.base.value, old.anchor_value),
                direction=jnp.where(fresh, direction, old.direction),
                length=jnp.where(pivoting, 1, cut),
                ridge=jnp.where(failed, 32 * old.ridge, old.ridge),
                pivots=pivots,
                solves=old.solves + 1,
                cuts=plus(old.cuts, ~pivoting),
                pivoting=pivoting & (failed | crossed) & (old.solves < 8 * self.model._max_pivots),
            )

        def running(at: _Pivoting) -> Array:
            return wanted & (
                at.pivoting | (~(at.best.value < at.anchor_value) & (at.cuts < _MAX_CUTS))
            )

        one, none = jnp.ones_like(start.value), jnp.int32(0)
        first = _Pivoting(
            base=start,
            best=start,
            anchor=x,
            anchor_value=start.value,
            direction=jnp.zeros_like(x),
            length=one,
            ridge=jnp.finfo(x.dtype).eps ** 0.8 * one,
            pivots=none,
            solves=none,
            cuts=none,
            pivoting=jnp.bool_(True),
        )
        return while_loop(running, advance, first).best
