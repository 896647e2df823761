"""The proximal gradient step, which several solvers take."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxprox._base import inner, sums
from jaxprox.losses import Point
from jaxprox.solvers._problem import Objective
from jaxprox.solvers._search import NOISE, Proposal, on_grid, still_blocked

_RELAXATION, _LEAST_GROWTH, _MOST_GROWTH = 0.9, 2, 100


class Shrunk(NamedTuple):
    """The new point, still without its gradient.

    Attributes:
        factor: By which to multiply `L` for the next step.
        uphill: Whether the step turned against the move from the fallback.
    """

    point: Point
    factor: Array
    blocked: Array
    passed: Array
    uphill: Array


def shrink(
    objective: Objective, start: Point, lipschitz: Array, blocked: Array, fallback: Point
) -> Shrunk:
    """`prox(start − ∇f / L, 1 / L)` if the quadratic of `L` bounds the loss, or `fallback`."""
    x = objective.penalty.prox(start.x - start.gradient / lipschitz, 1 / lipschitz)
    trial, move = objective.loss.at(x, objective.loss.products(x), start), x - start.x
    square, change, turn = sums(move * move, start.gradient * move, move * (x - fallback.x))
    bound, excess = lax.stop_gradient((lipschitz / 2 * square, trial.value - start.value - change))
    noise = NOISE * start.rounding
    passed = (excess <= bound + noise) & jnp.isfinite(bound)
    # Only a measurement well above the noise may lengthen the step.
    relaxation = jnp.where(excess + noise < bound / 2, _RELAXATION, jnp.ones_like(bound))
    growth = jnp.fmin(jnp.maximum(excess / bound, _LEAST_GROWTH), _MOST_GROWTH)
    growth = jnp.where(lipschitz < jnp.finfo(x.dtype).max / _MOST_GROWTH**2, on_grid(growth), 1)
    return Shrunk(
        point=optax.tree.where(passed, trial, fallback._replace(gradient=None, rounding=None)),
        factor=jnp.where(passed, relaxation, growth),
        blocked=still_blocked(blocked, bound, jnp.where(passed, bound, 0), noise),
        passed=passed,
        uphill=turn < 0,
    )


def proximal_proposal(
    objective: Objective, start: Point, length: Array, push: Array | float = 0.0
) -> Proposal:
    """`prox(start − length · ∇f + push, length)`, for a search on the whole objective."""
    x = objective.inner_penalty.prox(start.x + (push - length * start.gradient), length)
    return Proposal(x, objective.loss.products(x), -inner(x - start.x, x - start.x) / length / 2)
