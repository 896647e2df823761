"""The proximal gradient step, which several solvers take."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxprox._base import inner, while_loop
from jaxprox.losses import Point
from jaxprox.solvers._problem import Objective
from jaxprox.solvers._search import MAX_TRIALS, NOISE, Proposal, still_blocked


class Shrunk(NamedTuple):
    """The new point, still without its gradient, and the `L` to try next."""

    point: Point
    lipschitz: Array
    blocked: Array
    passed: Array


class _Trial(NamedTuple):
    point: Point
    lipschitz: Array
    promised: Array
    trials: Array
    passed: Array


def shrink(
    objective: Objective, start: Point, lipschitz: Array, blocked: Array, fallback: Point
) -> Shrunk:
    """`prox(start − ∇f / L, 1 / L)`, or `fallback` if no `L` gives a bound on the loss."""
    trial = _search(objective, start, lipschitz)
    fallback = fallback._replace(gradient=None, rounding=None)
    new = optax.tree.where(trial.passed, trial.point, fallback)
    achieved = jnp.where(trial.passed, _bound(start, new, trial.lipschitz), 0)
    return Shrunk(
        point=new,
        lipschitz=jnp.where(trial.passed, trial.lipschitz, lipschitz),
        blocked=still_blocked(blocked, trial.promised, achieved, NOISE * start.rounding),
        passed=trial.passed,
    )


def proximal_proposal(
    objective: Objective, start: Point, length: Array, push: Array | float = 0.0
) -> Proposal:
    """`prox(start − length · ∇f + push, length)`, for a search on the whole objective."""
    x = objective.inner_penalty.prox(start.x + (push - length * start.gradient), length)
    return Proposal(x, objective.loss.products(x), -inner(x - start.x, x - start.x) / length / 2)


def _bound(start: Point, end: Point, lipschitz: Array) -> Array:
    return lipschitz / 2 * inner(end.x - start.x, end.x - start.x)


def _search(objective: Objective, start: Point, lipschitz: Array) -> _Trial:
    """Raise `L` until its quadratic bounds the loss; the result holds the `L` to try next."""
    noise = NOISE * start.rounding

    def attempt(old: _Trial) -> _Trial:
        step = 1 / old.lipschitz
        x = objective.penalty.prox(start.x - step * start.gradient, step)
        point = objective.loss.at(x, objective.loss.products(x), start)
        bound = _bound(start, point, old.lipschitz)
        excess = point.value - start.value - inner(start.gradient, x - start.x)
        passed = (excess <= bound + noise) & jnp.isfinite(bound)
        # Only a measurement well above the noise may lengthen the step.
        slack = (excess + noise < bound / 2) & (old.trials == 0)
        growth = jnp.clip(jnp.nan_to_num(excess / bound, nan=jnp.inf), 2, 100)
        factor = jnp.where(passed, jnp.where(slack, 0.9, jnp.ones_like(growth)), growth)
        promised = jnp.where(old.trials == 0, bound, old.promised)
        return _Trial(point, factor * old.lipschitz, promised, old.trials + 1, passed)

    # Momentum may carry `start` out of the loss's domain; the caller then restarts.
    usable = jnp.isfinite(start.value) & jnp.isfinite(noise)
    bare = start._replace(gradient=None, rounding=None)
    first = _Trial(bare, lipschitz, jnp.zeros_like(noise), jnp.int32(0), jnp.bool_(False))
    return while_loop(lambda at: usable & ~at.passed & (at.trials < MAX_TRIALS), attempt, first)
