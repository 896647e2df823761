"""Proximal Newton with working sets."""

from typing import ClassVar, Self

import jax.numpy as jnp
import optax
from jax import Array

from jaxprox._base import sums
from jaxprox.losses import Point
from jaxprox.prox import largest
from jaxprox.quadratic import Goal, LocalHessian
from jaxprox.solvers._base import Solver, State
from jaxprox.solvers._problem import Objective, Problem
from jaxprox.solvers._search import armijo, next_damping

_NEAR_VIOLATION = 1.02
# A duality gap of `tol` takes an objective error of about this share of `tol²`.
_ERROR_PER_SQUARED_GAP = 1e-3


class ProxNewtonState(State):
    """`head_start` is what a prediction along a path has gained since the last step."""

    hessian: LocalHessian
    damping: Array
    decrease: Array
    tol: Array
    head_start: Array

    def aiming_at(self, tol: Array) -> Self:
        return self._replace(tol=tol)

    def carried_on(self, problem: Problem, earlier: Point, stride: Array) -> Self:
        objective, point = Objective.of(problem, self.x), self.point
        # A concave penalty has several minima, and a jump could leave the one being followed.
        if problem.penalty._concavity() is not None or objective.loss.linear is None:
            return self
        ahead = objective.loss.linear.beyond(earlier, point, stride)
        gain = objective.level(point).value - objective.level(ahead).value
        point, gain = optax.tree.where(gain > 0, (ahead, gain), (point, self.head_start))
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

    def _init(self, problem: Problem, objective: Objective, point: Point) -> ProxNewtonState:
        unknown = jnp.full_like(point.value, jnp.finfo(point.value.dtype).max)
        return ProxNewtonState.at(
            objective,
            point,
            hessian=LocalHessian.of(objective.loss, point, objective.separable is not None),
            damping=jnp.zeros_like(point.value),
            decrease=unknown,
            tol=unknown,
            head_start=jnp.zeros_like(point.value),
        )

    def _step(self, problem: Problem, state: ProxNewtonState) -> ProxNewtonState:
        objective, point = Objective.of(problem, state.x), state.point
        loss, penalty = objective.loss, objective.inner_penalty
        active, settled = _working_set(objective, point)
        model = state.hessian.subproblem(loss, point, penalty, active, state.damping)
        target, products = model.minimize(_forcing_term(objective, state, settled | model.complete))
        curved = loss.linear is not None and not loss.linear.is_quadratic and active is not None
        search = armijo(objective, point, state.blocked, target, products, stretch=curved)
        return state._replace(
            point=search.point,
            blocked=search.blocked,
            damping=next_damping(objective, point, search.point, search.trials, state.damping),
            decrease=search.decrease + state.head_start,
            head_start=jnp.zeros_like(search.decrease),
        )


def _forcing_term(objective: Objective, state: ProxNewtonState, complete: Array | bool) -> Goal:
    """Solving the model more accurately as the steps shrink keeps convergence superlinear.

    An exact model that is `complete`, with every coordinate that matters, can end the solve.
    """
    scale, linear = objective.level(state.point).scale, objective.loss.linear
    goal = Goal(jnp.clip(jnp.nan_to_num(state.decrease / scale), 1e-4, 1e-2), state.head_start)
    if linear is None or not linear.is_quadratic:
        return goal
    error = jnp.maximum(_ERROR_PER_SQUARED_GAP * state.tol**2, jnp.finfo(scale.dtype).eps)
    return goal._replace(at_most=jnp.where(complete & (scale > 0), error * scale, jnp.inf))


def _working_set(objective: Objective, point: Point) -> tuple[Array | None, Array | bool]:
    """The support and the worst violators; and whether those are so few that no others will follow.

    Coordinates that nearly violate count too, as in the strong rule of Tibshirani and others.
    """
    if (penalty := objective.separable) is None:
        return None, True
    support = penalty.support(point.x)
    kkt_violation = jnp.where(support, 0, penalty.kkt_violation(_NEAR_VIOLATION * point.gradient))
    size, violators = sums(support.astype(jnp.int32), (kkt_violation > 0).astype(jnp.int32))
    capacity = jnp.maximum(size, objective.loss.cheap_newcomers()).astype(jnp.int32)
    return support | largest(kkt_violation, capacity), 2 * violators <= capacity
