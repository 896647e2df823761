"""Proximal Newton with working sets."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._control import choose
from jaxprox._pytree import PyTree
from jaxprox.linalg._select import count, largest
from jaxprox.losses._flat import FlatLinearLoss, Point
from jaxprox.penalties._separable import Separable
from jaxprox.quadratic._local import LocalHessian, Request, local_hessian
from jaxprox.quadratic._subproblem import Subproblem
from jaxprox.solvers._base import Solver, State, compiled_start
from jaxprox.solvers._problem import Objective, Problem
from jaxprox.solvers._search import armijo, next_damping

_DRIFT = 0.05
_NEAR_VIOLATION = 1.02
# A duality gap of `tol` takes an objective error of about this share of `tol²`.
_ERROR_PER_SQUARED_GAP = 1e-3


class ProxNewtonState(State):
    """`head_start` is what a prediction along a path has gained since the last step."""

    hessian: LocalHessian
    damping: Array
    decrease: Array
    fast: Array
    tol: Array
    head_start: Array

    def _aiming_at(self, tol: Array) -> Self:
        return self._replace(tol=tol)

    def _carried_on(self, problem: Problem, earlier: Point, stride: Array) -> Self:
        objective, point = Objective.of(problem, self.x), self.point
        # A concave penalty has several minima, and a jump could leave the one being followed.
        convex = problem.penalty._concavity() is None
        if not convex or not isinstance(objective.loss, FlatLinearLoss):
            return self
        ahead = objective.loss.beyond(earlier, point, stride)
        gain = objective.value(point) - objective.value(ahead)
        point, gain = choose(gain > 0, (ahead, gain), (point, self.head_start))
        return self._replace(point=point, head_start=gain)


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
    _lockstep_from: ClassVar[float | None] = 32

    @compiled_start
    def init(self, problem: Problem, x0: PyTree = None) -> ProxNewtonState:
        objective, point = Objective.start(problem, x0)
        unknown = jnp.full_like(point.value, jnp.finfo(point.value.dtype).max)
        return ProxNewtonState(
            point=point,
            blocked=jnp.bool_(False),
            layout=objective.loss.layout,
            hessian=local_hessian(objective.loss, objective.separable is not None, rough=True),
            damping=jnp.zeros_like(point.value),
            decrease=unknown,
            fast=jnp.bool_(False),
            tol=unknown,
            head_start=jnp.zeros_like(point.value),
        )

    @jax.jit
    def step(self, problem: Problem, state: ProxNewtonState) -> ProxNewtonState:
        objective, point = Objective.of(problem, state.x), state.point
        # Solving the model more accurately as the steps shrink keeps convergence superlinear.
        value = objective.scale(point)
        accuracy = jnp.clip(jnp.nan_to_num(state.decrease / value), 1e-4, 1e-2)
        accuracy *= state.hessian.sweep_cost()
        wanted, settled = _working_set(objective.separable, point, state.hessian)
        linear = isinstance(objective.loss, FlatLinearLoss)
        exact = linear and objective.loss.loss._is_quadratic

        def solve(subproblem: Subproblem, rough: Array | bool) -> tuple[Array, Array]:
            if not exact:
                return subproblem.minimize(accuracy, rough, head_start=state.head_start)
            # An exact model with every coordinate that matters can end the solve in this step.
            error = jnp.maximum(_ERROR_PER_SQUARED_GAP * state.tol**2, jnp.finfo(value.dtype).eps)
            last = (settled | subproblem.complete) & (value > 0)
            at_most = jnp.where(last, error * value, jnp.inf)
            return subproblem.minimize(accuracy, rough, at_most, state.head_start)

        drift = jnp.where(state.fast, _DRIFT, 0)
        request = Request(
            objective.loss, point, objective.inner_penalty, wanted, state.damping, drift, solve
        )
        x, products, hessian = state.hessian.step(request)
        stretch = linear and not exact and wanted is not None
        outcome = armijo(objective, point, state.blocked, x, products, stretch)
        return state._replace(
            point=outcome.point,
            blocked=outcome.blocked,
            hessian=hessian,
            damping=next_damping(objective, point, outcome, state.damping),
            decrease=outcome.decrease + state.head_start,
            head_start=jnp.zeros_like(value),
            fast=(outcome.trials == 1) & (outcome.decrease < state.decrease / 10),
        )


def _working_set(
    penalty: Separable | None, point: Point, hessian: LocalHessian
) -> tuple[Array | None, Array | bool]:
    """The support and the worst violators; and whether those are so few that no others will follow.

    Coordinates that nearly violate count too, as in the strong rule of Tibshirani and others.
    """
    if penalty is None:
        return None, True
    support = penalty.support(point.x)
    violation = jnp.where(support, 0, penalty.violation(_NEAR_VIOLATION * point.gradient))
    room = jnp.maximum(count(support), hessian.min_newcomers(point.x))
    if penalty.groups is None:  # whole groups are swept quickly outside a cache too
        room = hessian.affordable(room, count(support))
    return support | largest(violation, room), 2 * count(violation > 0) <= room
