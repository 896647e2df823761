"""Polyak's heavy ball, with a prox."""

from dataclasses import KW_ONLY
from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxprox._base import Flag, as_constant, inspectable, require, valid_constants
from jaxprox.losses import Point
from jaxprox.solvers._base import Solver, State
from jaxprox.solvers._problem import Objective, Problem
from jaxprox.solvers._search import Proposal, backtrack, first_curvature, halved
from jaxprox.solvers._shrink import proximal_proposal

_GROWTH = 1.01  # slow, since a step that has grown too long costs the momentum


class HeavyBallState(State):
    move: Array
    length: Array
    streak: Array  # the steps since the momentum was last dropped


class HeavyBall(Solver):
    """The heavy ball, `x⁺ = prox(x − α ∇f(x) + β (x − x⁻), α)`.

    By default `β` grows toward 1, and is dropped when the objective would rise; backtracking
    finds `α`. Bounds `μ` and `L` on the loss's curvature give Polyak's `α = 4 / (√L + √μ)²` and
    `β = ((√L − √μ) / (√L + √μ))²` instead, with no search. On a quadratic the error then falls
    by `√β` a step. Elsewhere it may not fall at all, which the status shows.

    Args:
        strong_convexity: `μ`, above 0. Give both bounds or neither.
        lipschitz: `L`.

    >>> from jaxprox import losses, minimize, penalties
    >>> loss = losses.Squared([[1.0, 0.5]], [3.0])
    >>> minimize(loss, penalties.L1(1.0), solver=HeavyBall()).x.round(2).tolist()
    [2.0, 0.0]

    Reference: Wright, "Optimization Algorithms in Machine Learning", part I.
    """

    _: KW_ONLY
    strong_convexity: ArrayLike | None = None
    lipschitz: ArrayLike | None = None
    _default_max_steps: ClassVar[int] = 50_000
    _steps_per_check: ClassVar[int] = 10

    def __post_init__(self) -> None:
        if (self.strong_convexity is None) != (self.lipschitz is None):
            raise ValueError("HeavyBall needs both strong_convexity and lipschitz, or neither.")
        self._set(strong_convexity=as_constant(self.strong_convexity, "strong_convexity"))
        self._set(lipschitz=as_constant(self.lipschitz, "lipschitz"))
        self._valid()

    def _init(self, problem: Problem, objective: Objective, point: Point) -> HeavyBallState:
        return HeavyBallState.at(
            objective,
            point,
            move=jnp.zeros_like(point.x),
            length=1 / first_curvature(objective, point),
            streak=jnp.zeros_like(point.value),
        )

    def _step(self, problem: Problem, state: HeavyBallState) -> HeavyBallState:
        objective, old = Objective.of(problem, state.x), state.point
        if self.lipschitz is not None:
            low, high = jnp.sqrt(jnp.array([self.strong_convexity, self.lipschitz], old.x.dtype))
            push = ((high - low) / (high + low)) ** 2 * state.move
            x = proximal_proposal(objective, old, 4 / (high + low) ** 2, push).x
            return state._replace(point=objective.loss.evaluate(x, old), move=x - old.x)

        def propose(trial: Array) -> Proposal:
            momentum = jnp.where(trial == 0, state.streak / (state.streak + 3), 0)
            length = state.length * halved(trial, old.x)
            x, products, predicted = proximal_proposal(
                objective, old, length, momentum * state.move
            )
            return Proposal(x, products, (1 - momentum) * predicted)

        outcome = backtrack(objective, old, state.blocked, propose)
        move, kept = outcome.point.x - old.x, outcome.trials == 1
        factor = jnp.where(kept, _GROWTH, halved(outcome.trials - 1, old.x))
        return state._replace(
            point=outcome.point,
            blocked=outcome.blocked,
            move=move,
            length=jnp.where(jnp.any(move != 0), factor, 1) * state.length,
            streak=jnp.where(kept, state.streak + 1, 0),
        )

    def _valid(self) -> Flag:
        valid = valid_constants(self.strong_convexity, self.lipschitz)
        if self.strong_convexity is not None:
            positive = inspectable(self.strong_convexity)[1] > 0
            valid &= require(positive, "HeavyBall needs a strong_convexity above 0, or no bounds.")
        return valid
