"""SpaRSA: proximal gradient with Barzilai-Borwein steps."""

from dataclasses import KW_ONLY
from typing import ClassVar, Literal

import jax.numpy as jnp
from jax import Array

from jaxprox._base import check_choice, check_count, divided, inner, static
from jaxprox.losses import Point
from jaxprox.solvers._base import Solver, State
from jaxprox.solvers._problem import Objective, Problem
from jaxprox.solvers._search import backtrack, first_curvature, halved
from jaxprox.solvers._shrink import proximal_proposal


class SpaRSAState(State):
    length: Array
    heights: Array  # the latest values of the objective, less the current one
    steps: Array


class SpaRSA(Solver):
    """Proximal gradient, `x⁺ = prox(x − α ∇f(x), α)`, with the step of Barzilai and Borwein.

    `α` is halved until the objective lies below the worst of its latest values, so it may rise.

    Args:
        rule: For the last move `s` and the gradient's change `z`, "short" takes `α = sᵀz / zᵀz`
            over the coordinates that moved, "long" takes `α = sᵀs / sᵀz`, and "alternate" each
            in turn.
        memory: How many values count. With 1 the objective never rises.

    >>> from jaxprox import losses, minimize, penalties
    >>> loss = losses.Squared([[1.0, 0.5]], [3.0])
    >>> minimize(loss, penalties.L1(1.0), solver=SpaRSA()).x.round(2).tolist()
    [2.0, 0.0]

    Reference: Wright, "Optimization Algorithms in Machine Learning", parts I and III.
    """

    _: KW_ONLY
    rule: Literal["long", "short", "alternate"] = static(default="short")
    memory: int = static(default=10)
    _default_max_steps: ClassVar[int] = 50_000
    _steps_per_check: ClassVar[int] = 10

    def __post_init__(self) -> None:
        check_choice("rule", self.rule, "long", "short", "alternate")
        check_count("memory", self.memory)

    def _init(self, problem: Problem, objective: Objective, point: Point) -> SpaRSAState:
        return SpaRSAState.at(
            objective,
            point,
            length=1 / first_curvature(objective, point),
            heights=jnp.zeros(self.memory, point.x.dtype),
            steps=jnp.int32(0),
        )

    def _step(self, problem: Problem, state: SpaRSAState) -> SpaRSAState:
        objective, old = Objective.of(problem, state.x), state.point
        outcome = backtrack(
            objective,
            old,
            state.blocked,
            lambda trial: proximal_proposal(objective, old, state.length * halved(trial, old.x)),
            allowance=state.heights.max(),
        )
        move = outcome.point.x - old.x
        change = jnp.where(move == 0, 0, outcome.point.gradient - old.gradient)
        curvature = inner(move, change)
        long = state.steps % 2 == 0 if self.rule == "alternate" else self.rule == "long"
        length = jnp.where(
            long, divided(inner(move, move), curvature), divided(curvature, inner(change, change))
        )
        # Where the loss shows no curvature, the last step can be outdone.
        last = state.length * halved(outcome.trials - 1, old.x)
        fallback = jnp.where(jnp.any(move != 0), 2 * last, state.length)
        return state._replace(
            point=outcome.point,
            blocked=outcome.blocked,
            length=jnp.where((length > 0) & jnp.isfinite(length), length, fallback),
            heights=jnp.pad(state.heights[:-1] + outcome.decrease, (1, 0)),
            steps=state.steps + 1,
        )
