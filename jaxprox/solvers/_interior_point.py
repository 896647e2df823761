"""A barrier method for l1 penalties."""

from dataclasses import KW_ONLY
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._pytree import PyTree
from jaxprox.linalg._kernel import inner
from jaxprox.linalg._select import count
from jaxprox.losses._flat import Point
from jaxprox.penalties._separable import Separable
from jaxprox.quadratic._local import LocalHessian, Request, local_hessian
from jaxprox.solvers._base import Solver, State, compiled_start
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

    def change(self, old: Array, new: Array) -> Array:
        squares = (new - old) * (new + old)
        rise = self.l1 * (self.l1 * squares / (self.root(old) + self.root(new)))
        logarithm = jnp.log((self.mu + self.root(new)) / (self.mu + self.root(old)))
        return (rise - self.mu * logarithm + self.l2 * squares / 2).sum()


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
    _patience: ClassVar[int] = 20

    @compiled_start
    def init(self, problem: Problem, x0: PyTree = None) -> InteriorPointState:
        objective, point = Objective.start(problem, x0)
        self._needs_entrywise(problem, objective)
        self._needs(problem.penalty._concavity() is None, "a convex penalty", problem.penalty)
        zero = jnp.zeros_like(point.value)
        return InteriorPointState(
            point=point,
            blocked=jnp.bool_(False),
            layout=objective.loss.layout,
            interior=point,
            signs=jnp.zeros_like(point.x),
            barrier=zero,
            strength=zero - 1,
            hessian=local_hessian(objective.loss, False),
            damping=zero,
        )

    @jax.jit
    def step(self, problem: Problem, state: InteriorPointState) -> InteriorPointState:
        objective, point = Objective.of(problem, state.x), state.interior
        penalty, x, limits = objective.separable, point.x, jnp.finfo(point.x.dtype)
        assert penalty is not None
        # On the central path the duality gap is about `μ` for each penalised entry.
        terms, l1 = jnp.maximum(count(penalty.l1 > 0), 1), penalty.l1
        scale = objective.scale(point) / terms.astype(x.dtype)
        scale = jnp.where(scale > 0, scale, 1)
        mu = jnp.where(l1.sum() == state.strength, state.barrier, scale / 10)
        barrier = _Barrier(**vars(penalty), mu=mu)

        root = barrier.root(x)
        centred = l1 * x / (mu + root)
        response = l1 * (1 - state.signs * l1 * x / root) / (mu + root)
        slope, curvature = l1 * centred, l1 * response
        request = Request(
            loss=objective.loss,
            point=point._replace(gradient=point.gradient + slope - curvature * x),
            penalty=penalty._replace(l1=jnp.zeros_like(l1), l2=penalty.l2 + curvature),
            wanted=None,
            damping=state.damping,
            drift=0.0,
            solve=lambda part, _: part.minimize(jnp.asarray(_ACCURACY, x.dtype)),
        )
        target, _, hessian = state.hessian.step(request)
        predicted = inner(point.gradient + slope + penalty.l2 * x, target - x)

        def propose(trial: Array) -> Proposal:
            new = partway(trial, x, target)
            return Proposal(new, objective.loss.products(new), halved(trial, x) * predicted)

        smoothed = objective._replace(separable=barrier)
        outcome = backtrack(smoothed, point, state.blocked, propose)
        edge = 1 - mu / (mu + barrier.root(outcome.point.x)) / 10
        near_the_path = -predicted <= terms.astype(x.dtype) * mu
        lower = jnp.maximum(mu / _REDUCTION, limits.eps**1.5 * scale)
        return state._replace(
            point=objective.snapped(outcome.point),
            blocked=outcome.blocked,
            interior=outcome.point,
            signs=jnp.clip(centred + response * (target - x), -edge, edge),
            barrier=jnp.where(near_the_path, lower, mu),
            strength=l1.sum(),
            hessian=hessian,
            damping=next_damping(smoothed, point, outcome, state.damping),
        )
