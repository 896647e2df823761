"""OBA: Newton steps within an orthant that a corrective cycle has confirmed."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxprox._base import count, while_loop
from jaxprox.losses import Point
from jaxprox.penalties import Face, Orthant, Separable
from jaxprox.prox import largest
from jaxprox.quadratic import LocalHessian, Subproblem
from jaxprox.solvers._base import Solver, State
from jaxprox.solvers._problem import Objective, Problem
from jaxprox.solvers._search import (
    Proposal,
    backtrack,
    first_curvature,
    halved,
    next_damping,
    next_trial,
    partway,
)
from jaxprox.solvers._shrink import shrink

_MIN_NEWCOMERS = 8
_MAX_CYCLES, _MAX_CUTS = 20, 60


class OBAState(State):
    hessian: LocalHessian
    damping: Array
    lipschitz: Array


class OBA(Solver):
    """The orthant-based adaptive method, for entrywise penalties.

    It solves the Newton system on the support and the worst violators, drops the violators that
    come out with the wrong sign, and solves again until none does. The projected step then moves
    toward a proximal gradient step until it is at least as good as that one.

    >>> from jaxprox import losses, minimize, penalties
    >>> loss = losses.Squared([[1.0, 0.5]], [3.0])
    >>> minimize(loss, penalties.L1(1.0), solver=OBA()).x.round(4).tolist()
    [2.0, 0.0]

    Reference: Chen, "A Fast Reduced-Space Algorithmic Framework for Sparse Optimization", §3.2.2.
    """

    _default_max_steps: ClassVar[int] = 5_000
    _patience: ClassVar[int] = 12

    def _init(self, problem: Problem, objective: Objective, point: Point) -> OBAState:
        self._needs_entrywise(problem, objective)
        return OBAState.at(
            objective,
            point,
            hessian=LocalHessian.of(objective.loss, point, True),
            damping=jnp.zeros_like(point.value),
            lipschitz=first_curvature(objective, point),
        )

    def _step(self, problem: Problem, state: OBAState) -> OBAState:
        objective, point = Objective.of(problem, state.x), state.point
        penalty = objective.terms
        orthant = Orthant.at(penalty, point.x, point.gradient)
        staying = penalty.support(point.x) | (orthant.free & ~orthant.entering)
        kkt_violation = jnp.where(staying, 0, jnp.abs(orthant.pseudo_gradient))
        wanted = staying | largest(kkt_violation, jnp.maximum(count(staying) // 2, _MIN_NEWCOMERS))
        penalty = penalty.only(wanted)
        model = state.hessian.subproblem(objective.loss, point, penalty, wanted, state.damping)
        target = _orthant_step(model, penalty)
        products = objective.loss.products_on(target, wanted)
        safe, factor, blocked, passed, _ = shrink(
            objective, point, state.lipschitz, state.blocked, point
        )

        def propose(trial: Array) -> Proposal:
            x, found = partway(trial, (safe.x, safe.products), (target, products))
            return Proposal(x, found, jnp.zeros_like(point.value))

        base = safe._replace(rounding=point.rounding)
        if objective.loss.is_function:
            base = objective.loss.complete(safe)
        outcome = backtrack(objective, base, blocked, propose, max_trials=8)
        # A Newton point that descends needs no more damping, even if the safe point beat it.
        reached = objective.loss.at(target, products, point).value
        descends = reached - point.value + penalty.change(point.x, target) < 0
        cuts = jnp.where(descends, 1, outcome.trials)
        return state._replace(
            point=outcome.point,
            blocked=outcome.blocked,
            damping=next_damping(objective, point, outcome.point, cuts, state.damping),
            trials=next_trial(state.trials, passed),
            lipschitz=factor * state.lipschitz,
        )


def _orthant_step(part: Subproblem, penalty: Separable) -> Array:
    """The corrective cycle, and a projected search on the model."""
    x = part.centre
    orthant, face = Orthant.at(penalty, x, part.gradient), Face.at(penalty, x)
    ridge = jnp.finfo(x.dtype).eps ** 0.5 * jnp.ones_like(x[0])

    def correct(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        _, free, _, cycles = carry
        direction = part.solve(face._replace(free=free), -orthant.pseudo_gradient, ridge)
        direction = jnp.where(jnp.isfinite(direction).all(), direction, 0)
        wrong = orthant.leaves(direction)
        return direction, free & ~wrong, wrong.any(), cycles + 1

    first: tuple[Array, ...] = jnp.zeros_like(x), orthant.free, jnp.bool_(True), jnp.int32(0)
    direction = while_loop(lambda at: at[2] & (at[3] < _MAX_CYCLES), correct, first)[0]

    def cut(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        trial = orthant.project(x + halved(carry[2], x) * direction)
        return trial, part.candidate(trial).value <= 0, carry[2] + 1

    first = x, jnp.bool_(False), jnp.int32(0)
    return while_loop(lambda at: ~at[1] & (at[2] < _MAX_CUTS), cut, first)[0]
