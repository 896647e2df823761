"""Proximal Newton with working sets."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._pytree import PyTree
from jaxprox.linalg._select import count, largest
from jaxprox.losses._flat import Point
from jaxprox.penalties._separable import Separable
from jaxprox.quadratic._local import LocalHessian, Request, local_hessian
from jaxprox.solvers._base import Solver, State
from jaxprox.solvers._problem import Objective, Problem
from jaxprox.solvers._search import armijo, next_damping

_MIN_NEWCOMERS = 128
_DRIFT = 0.05


class ProxNewtonState(State):
    hessian: LocalHessian
    damping: Array
    decrease: Array
    fast: Array


class ProxNewton(Solver):
    """Proximal Newton (newGLMNET): `d = argmin gᵀd + ½ dᵀHd + h(x + d)`, then an Armijo search.

    The model covers a working set: the support and the coordinates that most want to join it.
    Coordinate descent minimises it; where that is slow, a Newton system on the support finishes
    the job. Penalties that are not separable get a proximal gradient inner solver.

    >>> from jaxprox import losses, minimize, penalties
    >>> loss = losses.Squared([[1.0, 0.5]], [3.0])
    >>> minimize(loss, penalties.L1(1.0), solver=ProxNewton()).x.round(4).tolist()
    [2.0, 0.0]

    Reference: Yuan, Ho and Lin, "An Improved GLMNET for L1-regularized Logistic Regression".
    """

    _default_max_steps: ClassVar[int] = 500
    _patience: ClassVar[int] = 4

    def init(self, problem: Problem, x0: PyTree = None) -> ProxNewtonState:
        objective, point = Objective.start(problem, x0)
        return ProxNewtonState(
            point=point,
            blocked=jnp.bool_(False),
            layout=objective.loss.layout,
            hessian=local_hessian(objective.loss, objective.separable is not None, rough=True),
            damping=jnp.zeros_like(point.value),
            decrease=jnp.full_like(point.value, jnp.inf),
            fast=jnp.bool_(False),
        )

    @jax.jit
    def step(self, problem: Problem, state: ProxNewtonState) -> ProxNewtonState:
        objective, point = Objective.of(problem, state.x), state.point
        # Solving the model more accurately as the steps shrink keeps convergence superlinear.
        progress = state.decrease / jnp.abs(objective.value(point))
        accuracy = jnp.clip(jnp.nan_to_num(progress), 1e-4, 1e-2)
        accuracy *= state.hessian.sweep_cost()
        request = Request(
            loss=objective.loss,
            point=point,
            penalty=objective.inner_penalty,
            wanted=_working_set(objective.separable, point),
            damping=state.damping,
            drift=jnp.where(state.fast, _DRIFT, 0),
            solve=lambda subproblem, rough: subproblem.minimize(accuracy, rough),
        )
        x, products, hessian = state.hessian.step(request)
        outcome = armijo(objective, point, state.blocked, x, products)
        return state._replace(
            point=outcome.point,
            blocked=outcome.blocked,
            hessian=hessian,
            damping=next_damping(objective, point, outcome, state.damping),
            decrease=outcome.decrease,
            fast=(outcome.trials == 1) & (outcome.decrease < state.decrease / 10),
        )


def _working_set(penalty: Separable | None, point: Point) -> Array | None:
    if penalty is None:
        return None
    support = penalty.support(point.x)
    violation = jnp.where(support, 0, penalty.violation(point.gradient))
    return support | largest(violation, jnp.maximum(count(support), _MIN_NEWCOMERS))
