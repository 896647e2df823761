"""Whether a finished solve was running away, because its problem has no minimum.

A logistic, multinomial, Poisson, Tweedie or Cox loss has none exactly if some unpenalised direction
widens some margins and narrows none. The solve has already moved far along such a direction, so
this looks for it in the answer, and then checks it. It only ever decides on a warning.

Reference: Albert and Anderson, "On the Existence of Maximum Likelihood Estimates in Logistic
Regression Models".
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._base import is_traced
from jaxprox._driver._solution import Solution
from jaxprox.losses import LossView, Margins
from jaxprox.penalties import Penalty, PenaltyView, overwhelming
from jaxprox.solvers import Problem

_WIDE_MARGIN = 2.0
_UNMOVED = 1e-7  # beside the margin that grows most
_MAX_ROUNDS, _MAX_PRODUCTS = 8, 300


def is_separated(problem: Problem, fits: Solution, strengths: Array | None) -> bool:
    """For a path with `strengths`, whether the weakest one leaves no minimum."""
    loss: Any = problem.loss
    view, penalty = LossView(loss), problem.penalty
    if view.X is None or not view.X.is_held or not _is_readable((problem, fits, strengths)):
        return False
    weakest: Any = () if strengths is None else np.argmin(np.asarray(strengths))
    x, value, gap = (np.asarray(field)[weakest] for field in (fits.x, fits.value, fits.gap))
    # Only a problem with a minimum has a dual point that is much better than zero.
    if gap < 0.5 * abs(value) and gap < 0.5 * (value - view.constant()):
        return False
    if (margins := view.margins()) is None:
        return False
    if loss.offset is not None:
        margins = margins._replace(start=margins.start - margins.of(np.asarray(loss.offset)))
    if strengths is not None:
        penalty = PenaltyView(penalty).with_strength(np.asarray(strengths)[weakest]) or penalty
    rises, falls = (np.asarray(mask).reshape(x.shape) for mask in _free_ways(penalty, x))
    if not (rises | falls).any():
        return False
    X, intercept = view.X.on_host(), np.asarray(loss.intercept(x))
    counted = np.ones(X.shape[0]) if loss.sample_weight is None else np.asarray(loss.sample_weight)
    counted = (counted > 0).reshape(-1, *[1] * (x.ndim - 1))
    return _runs_away(X, x, intercept, loss.fit_intercept, margins, counted, rises, falls)


def _is_readable(tree: Any) -> bool:
    leaves = jax.tree.leaves(tree)
    return not is_traced(leaves) and all(getattr(a, "is_fully_addressable", True) for a in leaves)


@jax.jit
def _free_ways(penalty: Penalty, x: Array) -> tuple[Array, Array]:
    """The coordinates that can rise, and that can fall, for ever at no cost."""
    if (form := PenaltyView(penalty).separable(x)) is None:
        far = overwhelming(x.dtype) ** 0.5 * jnp.arange(1, x.size + 1, dtype=x.dtype)
        up, down = far.reshape(x.shape), -far.reshape(x.shape)
        step = overwhelming(x.dtype)
        return penalty.prox(up, step) == up, penalty.prox(down, step) == down
    free = (form.l1 == 0) & (form.l2 == 0)
    if form.group_weight is not None:
        free &= form.group_weight == 0
    return free & (form.upper == np.inf), free & (form.lower == -np.inf)


def _runs_away(
    X: Any,
    x: np.ndarray,
    intercept: np.ndarray,
    fit_intercept: bool,
    margins: Margins,
    counted: np.ndarray,
    rises: np.ndarray,
    falls: np.ndarray,
) -> bool:
    """Project the answer on the directions that move only wide margins; those must all grow."""
    import scipy.sparse.linalg

    reached = margins.of(X @ x + intercept) - margins.start
    wide = margins.may_grow & counted & (reached > _WIDE_MARGIN)
    columns = np.flatnonzero((rises | falls).reshape(len(x), -1).any(axis=1))
    X, x, rises, falls = X[:, columns].astype(float), x[columns], rises[columns], falls[columns]
    free = rises | falls
    # Columns of like size, and centred beside an intercept, make the projection quick.
    means = X.mean(axis=0) * fit_intercept
    sizes = np.sqrt(np.maximum((X * X).mean(axis=0) - means**2, 1e-12 * means**2 + 1e-300))
    sizes = sizes.reshape(-1, *[1] * (x.ndim - 1))

    def coefficients(v: np.ndarray) -> np.ndarray:
        return free * v[: x.size].reshape(x.shape) / sizes

    def moved(v: np.ndarray) -> np.ndarray:
        d = coefficients(v)
        return counted * margins.of(X @ d - means @ d + fit_intercept * v[x.size :])

    def back(m: np.ndarray) -> np.ndarray:
        r = margins.back(~wide * counted * m.reshape(wide.shape))
        total = r.sum(axis=0)
        pull = free * (X.T @ r - np.multiply.outer(means, total)) / sizes
        return np.append(pull, fit_intercept * total)

    answer = np.append(free * x * sizes, intercept + means @ (free * x))
    narrow = scipy.sparse.linalg.LinearOperator(
        (wide.size, answer.size), lambda v: (~wide * moved(v)).ravel(), back, dtype=float
    )
    for _ in range(_MAX_ROUNDS):
        if not wide.any():
            return False
        held = scipy.sparse.linalg.lsqr(narrow, narrow @ answer, 0, 1e-12, 1e-12, 0, _MAX_PRODUCTS)
        change, direction = moved(answer - held[0]), coefficients(answer - held[0])
        noise = _UNMOVED * change.max()
        if change.max() < _WIDE_MARGIN / 4 or np.abs(change[~wide]).max(initial=0) > noise:
            return False
        blocked = (sizes * direction > noise) & ~rises | (sizes * direction < -noise) & ~falls
        if change.min() >= -noise and not blocked.any():
            return True
        wide, free = wide & (change >= -noise), free & ~blocked
        answer[: x.size] *= free.ravel()
    return False
