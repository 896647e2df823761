"""Line searches, shared by the solvers."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxprox._base import PyTree, divided, inner, sums, unrolling, when, while_loop
from jaxprox.losses import Point
from jaxprox.penalties import Face, Orthant
from jaxprox.solvers._base import State
from jaxprox.solvers._problem import Objective

SUFFICIENT_DECREASE = 0.01  # the default of Scheinberg and Tang, and of Chen
NOISE = 8  # changes of the objective within this many rounding errors say nothing
MAX_TRIALS = 120
_WORTH_STRETCHING, _MAX_STRETCH = 0.01, 2


AnyState = TypeVar("AnyState", bound=State)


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


def after_trial(
    objective: Objective, state: AnyState, proposal: Proposal, recentre: bool = False
) -> AnyState:
    """At the proposal if that gets its share of the predicted decrease, and else where it was.

    With `recentre`, the intercept goes on by the new Hessian, as a Newton step assumes.
    """
    point, noise = state.point, _noise(objective, state.point)
    trial, linear = (
        objective.loss.located(proposal.x, proposal.products, point),
        objective.loss.linear,
    )
    if recentre and linear is not None and point.centring is not None:
        trial = state._replace(point=trial).centred(linear).point
    trial = objective.loss.complete(trial)
    decrease, passed = _decrease(objective, point, trial, proposal.predicted, noise)
    promised = jnp.where(state.trials == 0, -proposal.predicted, 0)
    achieved = jnp.where(passed, jnp.abs(decrease), 0)
    return state._replace(
        point=optax.tree.where(passed, trial, point),
        blocked=still_blocked(state.blocked, promised, achieved, noise),
        trials=next_trial(state.trials, passed),
    )


def next_trial(trials: Array, passed: Array) -> Array:
    return jnp.where(passed | (trials + 1 >= MAX_TRIALS), 0, trials + 1)


def _noise(objective: Objective, point: Point) -> Array:
    """That of a `_decrease`. A separable penalty works out its change without cancellation."""
    return NOISE * (point if objective.separable is not None else objective.level(point)).rounding


def _decrease(
    objective: Objective, old: Point, new: Point, predicted: Array, slack: Array
) -> tuple[Array, Array]:
    """That of the objective, and whether it meets Armijo's condition."""
    change = new.value - old.value + objective.inner_penalty.change(old.x, new.x)
    return -change, change <= SUFFICIENT_DECREASE * jnp.minimum(predicted, 0) + slack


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

    This loop is for a step that costs far more than a trial. A trial may fall short by
    `allowance`. With `stretch`, a multiple of that point takes its place if it is lower.
    """
    noise = _noise(objective, point)
    old = point if objective.loss.is_function else point._replace(gradient=None, rounding=None)

    def attempt(trials: Array) -> tuple[Point, Array, Array, Array]:
        x, products, predicted = propose(trials)
        trial = objective.loss.at(x, products, point)
        if objective.loss.is_function:  # its gradient would have to work out the value again
            trial = objective.loss.complete(trial)
        return trial, *_decrease(objective, point, trial, predicted, noise + allowance), predicted

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        *_, promised, trials = carry
        trial, decrease, passed, predicted = attempt(trials)
        return trial, decrease, passed, jnp.where(trials == 0, -predicted, promised), trials + 1

    zero = jnp.zeros_like(noise)
    first = old, zero, jnp.bool_(False), zero, jnp.int32(0)
    with unrolling(False):
        found = while_loop(lambda carry: ~carry[2] & (carry[-1] < max_trials), advance, first)
    trial, decrease, passed, promised, trials = lax.stop_gradient(found)
    if unrolling.value:  # only the last trial has a part in the derivative
        trial, decrease, _, _ = attempt(trials - 1)
    new = optax.tree.where(passed, trial, old)
    decrease = jnp.where(passed, decrease, 0)
    blocked = still_blocked(blocked, promised, jnp.abs(decrease), noise)
    if stretch:
        large = (trials == 1) & (decrease > _WORTH_STRETCHING * jnp.abs(point.value))
        new = when(large, partial(_stretched, objective), new)
    return Outcome(objective.completed(new), trials, decrease, blocked)


def _stretched(objective: Objective, point: Point) -> Point:
    """One Newton step in `t` on `t · x`, which keeps the support and needs no pass over the data.

    Newton's method falls short in that direction wherever the curvature fades as the fit improves.
    """
    loss, penalty, x, z = objective.loss.linear, objective.terms, point.x, point.products
    assert loss is not None
    hessian = loss.curvature(point)
    by_rows = sums(loss.row_gradient(point) * z, z * hessian.apply(z))
    by_columns = sums(Face.at(penalty, x).gradient * x, penalty.l2 * x * x)
    derivative, curvature = map(jnp.add, by_rows, by_columns)
    t = jnp.minimum(1 - divided(derivative, curvature), _MAX_STRETCH)
    if point.centring is None:
        trial = loss.at(t * x, t * z, point)
    else:
        intercept = point.intercept + (t - 1) * hessian.response(z)
        trial = loss.valued(point._replace(x=t * x, products=t * z, intercept=intercept))
    # The gradient of the bounds makes the change infinite if a coordinate crosses one.
    wall = jnp.where(
        (trial.x < penalty.lower) | (trial.x > penalty.upper), jnp.inf * jnp.sign(x), 0
    )
    better = (t > 1) & (trial.value - point.value + penalty.change(x, trial.x, wall) < 0)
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
    return backtrack(objective, point, blocked, part_of(objective, point, x, products), stretch)


def part_of(
    objective: Objective, point: Point, x: Array, products: Any
) -> Callable[[Array], Proposal]:
    """Proposes the move from `point` to `x`, halved as often as it is told."""
    derivative = objective.inner_penalty.change(point.x, x, point.gradient)

    def propose(trial: Array) -> Proposal:
        found = partway(trial, (point.x, point.products), (x, products))
        return Proposal(found[0], found[1], halved(trial, x) * derivative)

    return propose


def projected_search(
    objective: Objective, point: Point, blocked: Array, orthant: Orthant, direction: Array
) -> Outcome:
    """Halve `direction` until its projection on the orthant lowers the objective enough."""

    def propose(trial: Array) -> Proposal:
        x = orthant.project(point.x + halved(trial, point.x) * direction)
        return Proposal(x, objective.loss.products(x), inner(orthant.pseudo_gradient, x - point.x))

    return backtrack(objective, point, blocked, propose)


def next_damping(
    objective: Objective, old: Point, new: Point, trials: Array, damping: Array
) -> Array:
    """Curvature to add to the next Hessian.

    A step that was cut hard shows that the Hessian is too flat, as Huber's is far from the
    optimum. The damping would then have made that step about the right length.
    """
    derivative = objective.inner_penalty.change(old.x, new.x, old.gradient)
    needed = on_grid(jnp.abs(derivative) / objective.loss.damping_norm(old, new.x, new.products))
    cut_hard = (trials > 3) & jnp.isfinite(needed)
    relaxed = jnp.where(trials == 1, damping / 10, damping)
    return jnp.where(cut_hard, jnp.maximum(needed / 4, 2 * damping), relaxed)


def first_curvature(objective: Objective, point: Point) -> Array:
    """The loss's curvature along its gradient: a first guess that has the right units."""
    size = jnp.abs(point.gradient).max()
    direction = jnp.where(size > 0, point.gradient / size, 1)
    square = inner(direction, direction)
    curvature = jnp.abs(objective.loss.curvature_along(point, direction))
    if not objective.loss.may_hide_a_constant:  # even where it is flat, it can fall only to zero
        derivative = size * square
        curvature = jnp.fmax(curvature, derivative * (derivative / (2 * point.value)))
    curvature /= square
    return on_grid(jnp.where(jnp.isfinite(curvature) & (curvature > 0), curvature, 1))


def on_grid(number: Array) -> Array:
    """Rounded up to a power of `2^¼`. It then has no derivative, and is right to ignore."""
    return jnp.exp2(jnp.ceil(4 * jnp.log2(lax.stop_gradient(number)) - 1e-3) / 4)


def newton_length(
    objective: Objective,
    point: Point,
    direction: Array,
    derivative: Array,
    extra: Array | float = 0.0,
) -> Array:
    """Newton's step along `direction`, given the objective's gradient and `extra` curvature."""
    length = divided(-derivative, jnp.abs(objective.loss.curvature_along(point, direction) + extra))
    as_long_as_x = divided(jnp.maximum(jnp.abs(point.x).max(), 1), jnp.abs(direction).max())
    return jnp.where(derivative < 0, jnp.where(jnp.isfinite(length), length, as_long_as_x), 0)
