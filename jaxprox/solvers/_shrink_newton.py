"""A proximal gradient step to find the face, then a Newton step on it."""

from dataclasses import KW_ONLY
from functools import partial
from numbers import Real
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxprox._base import seed_of, static
from jaxprox.losses import Point
from jaxprox.penalties import Face
from jaxprox.quadratic import Goal, LocalHessian, subsampled
from jaxprox.solvers._base import Solver, State
from jaxprox.solvers._problem import Objective, Problem
from jaxprox.solvers._search import armijo, first_curvature, next_damping, next_trial
from jaxprox.solvers._shrink import shrink


class ShrinkNewtonState(State):
    hessian: LocalHessian | None  # None if it is subsampled
    damping: Array
    lipschitz: Array
    seed: Array


class ShrinkNewton(Solver):
    """`u = prox(x − α ∇f(x), α)`, then a Newton step on the support of `u`.

    It needs a separable penalty. The Newton step is halved until it improves on `u`.

    Args:
        subsample: The share of a linear model's rows, drawn anew each step, that gives the
            Hessian. The gradient is exact, so the solution is too.
        key: The random key of the rows; a fixed one by default.

    >>> from jaxprox import losses, minimize, penalties
    >>> loss = losses.Squared([[1.0, 0.5]], [3.0])
    >>> minimize(loss, penalties.L1(1.0), solver=ShrinkNewton()).x.round(4).tolist()
    [2.0, 0.0]

    Reference: Wright, "Optimization Algorithms in Machine Learning", part IV.
    """

    _: KW_ONLY
    subsample: float = static(default=1.0)
    key: Array | None = None
    _default_max_steps: ClassVar[int] = 5_000

    def __post_init__(self) -> None:
        if not isinstance(self.subsample, Real) or not 0 < float(self.subsample) <= 1:
            raise ValueError(f"subsample must be a number in (0, 1], not {self.subsample!r}.")

    def _init(self, problem: Problem, objective: Objective, point: Point) -> ShrinkNewtonState:
        self._needs(objective.separable is not None, "a separable penalty", problem.penalty)
        if self.subsample < 1:
            self._needs_entries(problem, objective)
        return ShrinkNewtonState.at(
            objective,
            point,
            hessian=LocalHessian.of(objective.loss, point, True) if self.subsample == 1 else None,
            seed=seed_of(self.key),
            damping=jnp.zeros_like(point.value),
            lipschitz=first_curvature(objective, point),
        )

    def _step(self, problem: Problem, state: ShrinkNewtonState) -> ShrinkNewtonState:
        objective, old = Objective.of(problem, state.x), state.point
        penalty = objective.terms
        point, factor, blocked, passed, _ = shrink(
            objective, old, state.lipschitz, state.blocked, old
        )
        point = objective.loss.complete(point)
        wanted = penalty.support(point.x) | Face.at(penalty, point.x).free
        sampled = partial(subsampled, fraction=self.subsample, seed=state.seed)
        build: Any = sampled if state.hessian is None else state.hessian.subproblem
        model = build(objective.loss, point, penalty, wanted, state.damping)
        search = armijo(objective, point, blocked, model.face_step(model.origin, Goal(0.0)).x)
        return state._replace(
            point=search.point,
            blocked=search.blocked,
            damping=next_damping(objective, point, search.point, search.trials, state.damping),
            trials=next_trial(state.trials, passed),
            lipschitz=factor * state.lipschitz,
            seed=state.seed + 1,
        )
