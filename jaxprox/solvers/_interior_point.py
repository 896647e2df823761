"""A barrier method for l1 penalties."""

from dataclasses import KW_ONLY
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxprox._base import count, inner
from jaxprox.losses import Point
from jaxprox.penalties import Separable
from jaxprox.quadratic import Goal, LocalHessian
from jaxprox.solvers._base import Solver, State
from jaxprox.solvers._problem import Objective, Problem
from jaxprox.solvers._search import Proposal, backtrack, halved, next_damping, partway

_REDUCTION = 5
_ACCURACY = 1e-4


class InteriorPointState(State):
    interior: Point
    signs: Array  # the dual variables, in [−1, 1]
    barrier: Array
    strength: Array  # of the penalty that `barrier` was lowered for
    hessian: LocalHessian
    damping: Array


class _Barrier(Separable):
    """`min_u l1 · u − μ log(u² − x²)` in place of `l1 |x|`.

    Up to a constant that is `r − μ log(μ + r)`, for `r = √(μ² + l1² x²)`.
    """

    _: KW_ONLY
    mu: Array

    def root(self, x: Array) -> Array:
        return jnp.hypot(self.mu, self.l1 * x)

    def changes(self, old: Array, new: Array) -> Array:
        squares = (new - old) * (new + old)
        rise = self.l1 * (self.l1 * squares / (self.root(old) + self.root(new)))
        logarithm = jnp.log((self.mu + self.root(new)) / (self.mu + self.root(old)))
        return rise - self.mu * logarithm + self.l2 * squares / 2


class InteriorPoint(Solver):
    """Newton steps on `f(x) + Σ λ_j u_j − μ Σ log(u_j² − x_j²)` as `μ` falls to zero.

    It takes convex entrywise penalties. `u` is minimised out, and the Hessian of the barrier is
    the primal-dual one. Interior points have no zeros, so `state.x` is the interior point with
    those entries set to zero that a Newton step of their own would put there.

    >>> from jaxprox import losses, minimize, penalties
    >>> loss = losses.Squared([[1.0, 0.5]], [3.0])
    >>> minimize(loss, penalties.L1(1.0), solver=InteriorPoint()).x.round(2).tolist()
    [2.0, 0.0]

    Reference: Tang, "Big Data Optimization in Machine Learning", §2.2.1.
    """

    _default_max_steps: ClassVar[int] = 500
    _defers_intercept: ClassVar[bool] = False
    _patience: ClassVar[int] = 20

    def _init(self, problem: Problem, objective: Objective, point: Point) -> InteriorPointState:
        self._needs_entrywise(problem, objective)
        self._needs(problem.penalty._concavity() is None, "a convex penalty", problem.penalty)
        zero = jnp.zeros_like(point.value)
        return InteriorPointState.at(
            objective,
            point,
            interior=point,
            signs=jnp.zeros_like(point.x),
            barrier=zero,
            strength=zero - 1,
            hessian=LocalHessian.of(objective.loss, point, False),
            damping=zero,
        )

    def _step(self, problem: Problem, state: InteriorPointState) -> InteriorPointState:
        objective, point = Objective.of(problem, state.x), state.interior
        x, penalty, (mu, least_mu) = point.x, objective.terms, _barrier_weights(objective, state)
        barrier, l1 = _Barrier(**vars(penalty), mu=mu), penalty.l1
        root = barrier.root(x)
        centred = l1 * x / (mu + root)
        response = l1 * (1 - state.signs * l1 * x / root) / (mu + root)
        target = _newton_target(objective, state, l1 * centred, l1 * response)
        predicted = inner(point.gradient + l1 * centred + penalty.l2 * x, target - x)

        def propose(trial: Array) -> Proposal:
            new = partway(trial, x, target)
            return Proposal(new, objective.loss.products(new), halved(trial, x) * predicted)

        smoothed = objective._replace(separable=barrier)
        search = backtrack(smoothed, point, state.blocked, propose)
        edge = 1 - mu / (mu + barrier.root(search.point.x)) / 10
        near_the_path = -predicted <= _num_terms(penalty) * mu
        return state._replace(
            point=objective.snapped(search.point),
            blocked=search.blocked,
            interior=search.point,
            signs=jnp.clip(centred + response * (target - x), -edge, edge),
            barrier=jnp.where(near_the_path, jnp.maximum(mu / _REDUCTION, least_mu), mu),
            strength=l1.sum(),
            damping=next_damping(smoothed, point, search.point, search.trials, state.damping),
        )


def _num_terms(penalty: Separable) -> Array:
    """On the central path the duality gap is about `μ` for each penalised entry."""
    return jnp.maximum(count(penalty.l1 > 0), 1).astype(penalty.l1.dtype)


def _barrier_weights(objective: Objective, state: InteriorPointState) -> tuple[Array, Array]:
    """`μ`, which starts anew at each strength, and the least that it may fall to."""
    scale = objective.level(state.interior).scale / _num_terms(objective.terms)
    scale = jnp.where(scale > 0, scale, 1)
    mu = jnp.where(objective.terms.l1.sum() == state.strength, state.barrier, scale / 10)
    return mu, jnp.finfo(scale.dtype).eps ** 1.5 * scale


def _newton_target(
    objective: Objective, state: InteriorPointState, gradient: Array, curvature: Array
) -> Array:
    """The minimiser of the loss's model plus a barrier with this gradient and curvature."""
    point, penalty = state.interior, objective.terms
    point = point._replace(gradient=point.gradient + gradient - curvature * point.x)
    ridge = penalty._replace(l1=jnp.zeros_like(gradient), l2=penalty.l2 + curvature)
    model = state.hessian.subproblem(objective.loss, point, ridge, None, state.damping)
    return model.minimize(Goal(_ACCURACY))[0]
