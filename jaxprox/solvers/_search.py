"""Backtracking, shared by the solvers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxprox._base import PyTree, cond, inner, while_loop
from jaxprox.losses import Point
from jaxprox.penalties import Face, Orthant
from jaxprox.solvers._problem import Objective

SUFFICIENT_DECREASE = 0.01  # the default of Scheinberg and Tang, and of Chen
NOISE = 8  # changes of the objective within this many rounding errors say nothing
MAX_TRIALS = 120
_WORTH_STRETCHING, _MAX_STRETCH = 0.01, 2


class Proposal(NamedTuple):
    """A point to try, its products, and the change of the objective that a model predicts."""

    x: Array
    products: Any
    predicted: Array


class Outcome(NamedTuple):
    """The next point, which is the old one if no trial passed."""

    point: Point
    trials: Array
    decrease: Array
    blocked: Array


def backtrack(
    objective: Objective,
    point: Point,
    blocked: Array,
    propose: Callable[[Array], Proposal],
    stretch: bool = False,
    allowance: Array | float = 0.0,
    max_trials: int = MAX_TRIALS,
) -> Outcome:
    """The first of `propose(0), propose(1), …` that gets its share of the predicted decrease.

    It may fall short by `allowance`. With `stretch`, a multiple of that point takes its place if
    it is lower.
    """
    noise = NOISE * objective.rounding(point)
    old = point._replace(gradient=None, rounding=None)

    def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        _, _, promised, trials, _ = carry
        x, products, predicted = propose(trials)
        trial = objective.loss.at(x, products, point)
        change = trial.value - point.value + objective.inner_penalty.change(point.x, x)
        passed = change <= SUFFICIENT_DECREASE * jnp.minimum(predicted, 0) + noise + allowance
        promised = jnp.where(trials == 0, -predicted, promised)
        return trial, -change, promised, trials + 1, passed

    zero = jnp.zeros_like(noise)
    first = old, zero, zero, jnp.int32(0), jnp.bool_(False)
    trial, decrease, promised, trials, passed = while_loop(
        lambda carry: ~carry[-1] & (carry[-2] < max_trials), attempt, first
    )
    new = optax.tree.where(passed, trial, old)
    decrease = jnp.where(passed, decrease, 0)
    blocked = still_blocked(blocked, promised, jnp.abs(decrease), noise)
    if stretch:
        large = (trials == 1) & (decrease > _WORTH_STRETCHING * jnp.abs(point.value))
        new = cond(large, lambda: _stretched(objective, new), lambda: new)
    return Outcome(objective.loss.complete(new), trials, decrease, blocked)


def _stretched(objective: Objective, point: Point) -> Point:
    """One Newton step in `t` on `t · x`, which keeps the support and needs no pass over the data.

    Newton's method falls short in that direction wherever the curvature fades as the fit improves.
    """
    loss, penalty, x, z = objective.loss.linear, objective.terms, point.x, point.products
    assert loss is not None
    derivative = inner(loss.row_gradient(point), z) + inner(Face.at(penalty, x).gradient, x)
    curvature = inner(z, loss.curvature(point).apply(z))
    t = jnp.minimum(1 - derivative / (curvature + inner(penalty.l2 * x, x)), _MAX_STRETCH)
    trial = loss.at(t * x, t * z, point)
    better = (t > 1) & (trial.value - point.value + penalty.change(x, trial.x) < 0)
    better &= jnp.all((trial.x >= penalty.lower) & (trial.x <= penalty.upper))
    return optax.tree.where(better, trial, point)


def still_blocked(blocked: Array, promised: Array, decrease: Array, noise: Array) -> Array:
    return (blocked | ~(promised < 100 * noise)) & ~(decrease > noise)


def halved(times: Array, like: Array) -> Array:
    """`2^−times`; later far less, since a loss that is flat makes a Newton step huge."""
    exponents = np.arange(MAX_TRIALS + 1)
    exponents += 3 * np.maximum(exponents - MAX_TRIALS // 2, 0)
    # A table is exact, and a TPU cannot compile `ldexp` in float64.
    return jnp.asarray(0.5**exponents, like.dtype).at[times].get(mode="clip")


def partway(trial: Array, start: PyTree, end: PyTree) -> PyTree:
    """The move to `end`, halved `trial` times. The whole move keeps its zeros and bounds exact."""
    return jax.tree.map(
        lambda a, b: jnp.where(trial == 0, b, a + halved(trial, b) * (b - a)), start, end
    )


def armijo(
    objective: Objective,
    point: Point,
    blocked: Array,
    x: Array,
    products: Any = None,
    stretch: bool = False,
) -> Outcome:
    """Halve the move from `point` to `x` until the objective falls enough.

    `products` are those of `x`, if they are known.
    """
    products = objective.loss.products(x) if products is None else products
    derivative = inner(point.gradient, x - point.x) + objective.inner_penalty.change(point.x, x)

    def propose(trial: Array) -> Proposal:
        found = partway(trial, (point.x, point.products), (x, products))
        return Proposal(found[0], found[1], halved(trial, x) * derivative)

    return backtrack(objective, point, blocked, propose, stretch)


def projected_search(
    objective: Objective, point: Point, blocked: Array, orthant: Orthant, direction: Array
) -> Outcome:
    """Halve `direction` until its projection on the orthant lowers the objective enough."""

    def propose(trial: Array) -> Proposal:
        x = orthant.project(point.x + halved(trial, point.x) * direction)
        return Proposal(x, objective.loss.products(x), inner(orthant.pseudo_gradient, x - point.x))

    return backtrack(objective, point, blocked, propose)


def next_damping(objective: Objective, old: Point, outcome: Outcome, damping: Array) -> Array:
    """Curvature to add to the next Hessian.

    A step that was cut hard shows that the Hessian is too flat, as Huber's is far from the
    optimum. The damping would then have made that step about the right length.
    """
    new = outcome.point
    derivative = inner(old.gradient, new.x - old.x) + objective.inner_penalty.change(old.x, new.x)
    needed = jnp.abs(derivative) / objective.loss.damping_norm(old, new.x, new.products)
    cut_hard = (outcome.trials > 3) & jnp.isfinite(needed)
    relaxed = jnp.where(outcome.trials == 1, damping / 10, damping)
    return jnp.where(cut_hard, jnp.maximum(needed / 4, 2 * damping), relaxed)


def first_curvature(objective: Objective, point: Point) -> Array:
    """The loss's curvature along its gradient: a first guess that has the right units."""
    size = jnp.abs(point.gradient).max()
    direction = jnp.where(size > 0, point.gradient / size, 1)
    curvature = jnp.abs(objective.loss.curvature_along(point, direction)) / inner(
        direction, direction
    )
    return jnp.where(jnp.isfinite(curvature) & (curvature > 0), curvature, 1)


def newton_length(
    objective: Objective,
    point: Point,
    direction: Array,
    derivative: Array,
    extra: Array | float = 0.0,
) -> Array:
    """Newton's step along `direction`, given the objective's gradient and `extra` curvature."""
    length = -derivative / jnp.abs(objective.loss.curvature_along(point, direction) + extra)
    as_long_as_x = jnp.maximum(jnp.abs(point.x).max(), 1) / jnp.abs(direction).max()
    return jnp.where(derivative < 0, jnp.where(jnp.isfinite(length), length, as_long_as_x), 0)
