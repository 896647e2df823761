"""The default solver: block coordinate ascent on the dual for as long as it is fast, then QUIC."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox import _engine
from jaxprox._base import PyTree, cond
from jaxprox._engine import kernel
from jaxprox.solvers import Objective, Problem, Proposal, ProxNewton, ProxNewtonState, backtrack

_MARGIN = 0.2  # for the error of the estimated gap


class SweptState(ProxNewtonState):
    swept_strength: Array


class ColumnSweeps(ProxNewton):
    """The first step at each strength solves a lasso for one column of `W = X⁻¹` after another.

    That needs no factorisation, but gives a positive definite `X` only near the optimum. The step
    is kept if it lowers the objective, and Newton steps do whatever is left. Each lasso has to
    wait for the one before, so without the engine every step is a Newton step.

    Reference: Friedman, Hastie and Tibshirani, "Sparse Inverse Covariance Estimation with the
    Graphical Lasso".
    """

    def init(self, problem: Problem, x0: PyTree = None) -> SweptState:
        state = super().init(problem, x0)
        return SweptState(**vars(state), swept_strength=jnp.full_like(state.tol, jnp.nan))

    @jax.jit
    def step(self, problem: Problem, state: SweptState) -> SweptState:
        return _step(self, problem, state)


def _newton_step(solver: ColumnSweeps, problem: Problem, state: SweptState) -> Any:
    return ProxNewton.step(solver, problem, state)


def _swept_first(solver: ColumnSweeps, problem: Any, state: SweptState) -> SweptState:
    strength = jnp.asarray(problem.penalty.strength, state.tol.dtype)
    return cond(
        strength == state.swept_strength,
        lambda: _newton_step(solver, problem, state),
        lambda: _swept(Objective.of(problem, state.x), state)._replace(swept_strength=strength),
    )


_step = kernel(_swept_first)(_newton_step)


def _swept(objective: Any, state: SweptState) -> SweptState:
    loss, point = objective.loss, state.point
    S, reach = loss.loss.covariance, loss.reach(objective.terms)
    allowed = _MARGIN * state.tol * objective.scale(point)
    x = _engine.call("column_sweeps", S, S, reach, loss.loss.shrunk(reach), point.x, allowed)
    proposal = Proposal(x, None, jnp.zeros_like(allowed))
    outcome = backtrack(objective, point, state.blocked, lambda _: proposal, max_trials=1)
    return state._replace(point=outcome.point, decrease=jnp.zeros_like(allowed))
