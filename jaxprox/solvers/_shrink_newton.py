"""A proximal gradient step to find the face, then a Newton step on it."""

from dataclasses import KW_ONLY
from numbers import Real
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._pytree import PyTree, static
from jaxprox.penalties._face import Face
from jaxprox.quadratic._local import LocalHessian, Request, local_hessian
from jaxprox.quadratic._model import Goal
from jaxprox.quadratic._subproblem import Subproblem
from jaxprox.quadratic._subsampled import SubsampledHessian
from jaxprox.solvers._base import Solver, State, compiled_start
from jaxprox.solvers._options import seed_of
from jaxprox.solvers._problem import Objective, Problem
from jaxprox.solvers._search import armijo, first_curvature, next_damping
from jaxprox.solvers._shrink import shrink


class ShrinkNewtonState(State):
    hessian: LocalHessian
    damping: Array
    lipschitz: Array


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

    @compiled_start
    def init(self, problem: Problem, x0: PyTree = None) -> ShrinkNewtonState:
        objective, point = Objective.start(problem, x0)
        self._needs(objective.separable is not None, "a separable penalty", problem.penalty)
        hessian: LocalHessian
        if self.subsample == 1:
            hessian = local_hessian(objective.loss, True)
        else:
            self._needs_entries(problem, objective)
            hessian = SubsampledHessian(seed_of(self.key), self.subsample)
        return ShrinkNewtonState(
            point=point,
            blocked=jnp.bool_(False),
            layout=objective.loss.layout,
            hessian=hessian,
            damping=jnp.zeros_like(point.value),
            lipschitz=first_curvature(objective, point),
        )

    @jax.jit
    def step(self, problem: Problem, state: ShrinkNewtonState) -> ShrinkNewtonState:
        objective, old = Objective.of(problem, state.x), state.point
        penalty = objective.separable
        assert penalty is not None
        point, lipschitz, blocked, _ = shrink(objective, old, state.lipschitz, state.blocked, old)
        point = objective.loss.complete(point)
        wanted = penalty.support(point.x) | Face.at(penalty, point.x).free
        request = Request(objective.loss, point, penalty, wanted, state.damping, 0.0, _newton_step)
        x, products, hessian = state.hessian.step(request)
        outcome = armijo(objective, point, blocked, x, products)
        return state._replace(
            point=outcome.point,
            blocked=outcome.blocked,
            hessian=hessian,
            damping=next_damping(objective, point, outcome, state.damping),
            lipschitz=lipschitz,
        )


def _newton_step(part: Subproblem, _: Array | bool) -> tuple[Array, Array]:
    zero = jnp.zeros_like(part.centre[0])
    return part.face_step(part.centre, Goal(zero, zero)).x, jnp.bool_(False)
