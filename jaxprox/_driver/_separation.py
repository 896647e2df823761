"""Whether a finished solve was running away, because its problem has no minimum.

A logistic, multinomial, Poisson, Tweedie or Cox loss has none exactly if some unpenalised direction
widens some margins and narrows none. The solve has already moved far along such a direction, so
this looks for it in the answer, and then checks it.

Reference: Albert and Anderson, "On the Existence of Maximum Likelihood Estimates in Logistic
Regression Models".
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._base import Iterate, by_rows, cond, conjugate_gradients, inner, while_loop
from jaxprox._driver._solution import Solution, Status
from jaxprox.losses import FlatLinearLoss, Margins, Point
from jaxprox.penalties import overwhelming
from jaxprox.solvers import Objective

_WIDE_MARGIN = 2.0
_VANISHED = 1e-2  # a squared length at which a direction can widen nothing
_MAX_ROUNDS, _MAX_STEPS = 8, 300


class _Round(NamedTuple):
    """The margins that may still widen, and the coordinates that may still move."""

    wide: Array
    free: Array
    number: Array
    found: Array
    ended: Array


def unless_separated(solution: Solution, objective: Objective, point: Point) -> Solution:
    """The solution at `point`, with the status `NO_MINIMUM` if it shows such a direction."""
    if (loss := objective.loss.linear) is None or (margins := loss.loss._margins()) is None:
        return solution
    suspect = is_suspect(solution, point.value + objective.penalty(point.x))
    separated = cond(suspect, lambda: _runs_away(objective, loss, margins, point), lambda: suspect)
    status = jnp.where(separated, jnp.int32(Status.NO_MINIMUM), solution.status)
    return solution._replace(status=status, converged=solution.converged & ~separated)


def is_suspect(solution: Solution, deviance: Any) -> Any:
    """Only a problem with a minimum has a dual point that is much better than zero."""
    return (solution.status < Status.NON_FINITE.value) & ~(solution.gap < deviance / 2)


def _free_ways(objective: Objective, x: Array) -> tuple[Array, Array]:
    """The coordinates that can rise, and that can fall, for ever at no cost."""
    if (form := objective.separable) is None:
        step = overwhelming(x.dtype)
        far = step**0.5 * jnp.where(x < 0, -1, 1).astype(x.dtype) * (1 + jnp.abs(x))
        kept = objective.penalty.prox(far, step) == far
        return kept & (x >= 0), kept & (x < 0)
    free = (form.l1 == 0) & (form.l2 == 0)
    if form.group_weight is not None:
        free &= form.group_weight == 0
    return free & (form.upper == jnp.inf), free & (form.lower == -jnp.inf)


def _runs_away(objective: Objective, loss: FlatLinearLoss, margins: Margins, point: Point) -> Array:
    """Project the answer on the directions that move only wide margins; those must all grow."""
    x, z, X = point.x, loss.predictions(point), loss.X
    eps, intercept = jnp.finfo(x.dtype).eps, loss.loss.fit_intercept
    rises, falls = _free_ways(objective, x)
    counted = by_rows((loss.row_weights() > 0).astype(x.dtype), jnp.ones_like(z))
    number = counted.sum(axis=0, keepdims=True)

    def mean(values: Array) -> Array:
        return jnp.where(counted > 0, values, 0).sum(axis=0, keepdims=True) / number

    # A direction holds coefficients and then intercepts. Centred columns of unit length make the
    # projection quick. An operator's columns are taken to have the inverse sizes of `x`.
    squares = X.square_sums(counted, intercept)
    lengths = number.max() ** 0.5 / jnp.abs(x) if squares is None else jnp.sqrt(squares).ravel()
    usable = (lengths > 0) & jnp.isfinite(lengths)
    lengths, per_intercept = jnp.where(usable, lengths, 1), float(intercept) / number**0.5
    level = mean(point.products) + (point.intercept[None] if intercept else 0)
    answer = jnp.concatenate([lengths * x, (level * number**0.5).ravel()])
    to_rows = jax.linear_transpose(margins.of, z)

    def improve(old: _Round) -> _Round:
        scales = jnp.where(old.free, 1 / lengths, 0)

        def moved(v: Array) -> Array:
            change = loss.products(scales * v[: x.size])
            if intercept:
                change += per_intercept * v[x.size :].reshape(number.shape) - mean(change)
            return jnp.where(counted > 0, margins.of(change), 0)

        def normal(v: Array) -> Array:
            r = to_rows(jnp.where(old.wide, 0, moved(v)))[0]
            total = r.sum(axis=0, keepdims=True)
            if intercept:
                r -= counted * total / number
            return jnp.concatenate(
                [scales * loss.loss.X.rmatvec(r).ravel(), (per_intercept * total).ravel()]
            )

        start = jnp.where(jnp.append(old.free, jnp.full(number.size, intercept)), answer, 0)
        rhs = normal(start)

        def finished(at: Iterate) -> Array:
            vanished = inner(start - at.x, start - at.x) <= _VANISHED
            return vanished | (at.size <= eps**1.5 * inner(rhs, rhs)) | (at.steps >= _MAX_STEPS)

        direction = start - conjugate_gradients(normal, rhs, lambda r: r, finished).x
        change, along = moved(direction), direction[: x.size]
        noise = 4 * eps**0.5 * change.max()
        widens = (change.max() >= _WIDE_MARGIN / 4) & (old.wide | (jnp.abs(change) <= noise)).all()
        # What the direction narrows, or pushes against a bound, has to stay as it is.
        narrowed = change < -noise
        blocked = (along > noise) & ~rises | (along < -noise) & ~falls
        found = widens & ~narrowed.any() & ~blocked.any()
        ended = found | ~widens | (old.number == _MAX_ROUNDS)
        return _Round(old.wide & ~narrowed, old.free & ~blocked, old.number + 1, found, ended)

    wide = margins.may_grow & (counted > 0) & (margins.of(z) - margins.start > _WIDE_MARGIN)
    free = (rises | falls) & usable
    first = _Round(wide, free, jnp.int32(1), jnp.bool_(False), ~(wide.any() & free.any()))
    return while_loop(lambda at: ~at.ended, improve, first).found
