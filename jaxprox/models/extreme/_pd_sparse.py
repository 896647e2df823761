"""PD-Sparse: all labels at once, through the few that each row confuses."""

from functools import partial
from typing import Any

import jax
import numpy as np
import scipy.sparse
from jax import Array
from jax.sharding import Mesh

from jaxprox._base import as_constant, check_count, nonnegative
from jaxprox._driver import Status, warn
from jaxprox.models._shared import as_rows, counting, label_matrix, stack_sparse
from jaxprox.models.extreme._active_pairs import Corrector, Pairs
from jaxprox.models.extreme._best_labels import best_labels
from jaxprox.models.extreme._inputs import Settings, training_data
from jaxprox.models.extreme._label_search import Found, Search, as_classifier
from jaxprox.models.extreme._metrics import precision_at_k
from jaxprox.models.extreme._model import ExtremeModel
from jaxprox.models.extreme._stopping import RUNNING, StoppingRule

_SMOOTHING = 2.0
_PATIENCE = 3  # steps without a better held-out precision


def pd_sparse(
    X: Any,
    Y: Any,
    l1: float = 0.01,
    C: float | None = None,
    *,
    smoothing: float | None = None,
    num_labels: int | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    key: Array | None = None,
    mesh: Mesh | None = None,
    search_size: int | None = 4,
    held_out: tuple[Any, Any] | None = None,
    progress: bool = False,
) -> ExtremeModel:
    """Minimise `l1 ‖W‖₁ + ½‖W‖² + C Σ_i max(1 + z_in − z_ip, 0)` for the scores `z = X W`.

    `n` is the best wrong label of row `i`, and `p` its worst true one. A row with no labels, or
    with all of them, costs nothing. There is no intercept; a constant feature gives one.

    It is fully corrective block Frank-Wolfe in the dual: a search gives each row its most
    confusing labels, and projections onto `prox.bi_simplex` solve for those. Memory follows the
    entries of `X` times the active labels of a row, not features × labels.

    Args:
        X: Samples × features, sparse or dense. The defaults suit rows of unit length.
        Y: 0/1 indicators of samples × labels, sparse or dense, or one integer class a row.
        C: By default 1.
        smoothing: The `μ` of Nesterov's smoothing of each row's loss, under which several wrong
            labels share its margin. That ranks better on noisy labels. By default it is 2 if some
            row has several labels and `C` is not given, and otherwise 0, for the plain loss above.
        num_labels: The number of classes of a vector `Y`. By default one more than the largest.
        tol: The relative duality gap: by default 1e-6 in float64, 1e-4 in float32. 1e-2 is enough
            for ranking.
        max_steps: The most searches, by default 1000.
        key: Seeds the order of the rows.
        mesh: Devices and hosts to deal the search over. Every host passes the whole data.
        search_size: About how many of a row's features a search samples, where an exact search
            would cost more than the sweeps. An exact one proves the gap. None makes all exact.
        held_out: A pair `(X, Y)` of other rows. The fit then also ends when three steps in a row
            have not raised their precision at 1. It returns the best step, with the status STALLED
            and without a warning.
        progress: Show a bar over the steps.

    >>> model = pd_sparse([[1.0, 0.0], [0.0, 1.0], [-1.0, -1.0]], [0, 1, 2])
    >>> model.top_k([[0.1, 0.9]], 1)[1].tolist(), bool(model.converged)
    ([[1]], True)

    Reference: Yan, "Sublinear-Time Learning and Inference for High-Dimensional Models", §2.1.
    """
    X, Y, squares = training_data(X, Y, num_labels)
    if smoothing is None:
        smoothing = _SMOOTHING if C is None and np.diff(Y.indptr).max() > 1 else 0.0
    nonnegative(as_constant(smoothing, "smoothing"), "smoothing")
    C = 1.0 if C is None else C
    settings, shape = Settings.of(X.dtype, l1, C, tol, max_steps, key), (X.shape[1], Y.shape[1])
    sizes = np.diff(Y.indptr)
    if (ranked := np.flatnonzero((sizes > 0) & (sizes < shape[1]))).size == 0:
        raise ValueError("No row of Y has both a true and a wrong label, so there is none to rank.")
    X, Y, squares = X[ranked], Y[ranked], squares[ranked]

    if search_size is not None:
        check_count("search_size", search_size)
    ridge = float(smoothing) / float(settings.C)
    correct = Corrector(X, squares, shape[1], settings, ridge)
    search = Search(X, search_size, settings, mesh)
    early = None if held_out is None else _EarlyStopping(held_out, shape)
    pairs, rule = Pairs.of(Y, X.dtype), StoppingRule.unknown((), X.dtype)
    found = search(scipy.sparse.csr_array(shape, dtype=X.dtype), pairs, exact=True)
    wanted, goal, last_dual = np.isfinite(found.scores), np.inf, 0.0
    with counting(progress, "pd_sparse") as advance:
        while rule.status == RUNNING:
            pairs, scores, W = correct(pairs.renewed(found.labels, wanted), goal, int(rule.steps))
            done = early is not None and early.should_stop(pairs, scores, W)
            if early is not None and done:
                pairs, scores, W = early.best
            dual = pairs.alpha @ pairs.positive.astype(float)
            dual -= np.square(W.data, dtype=float).sum() / 2
            dual -= ridge * np.square(pairs.alpha, dtype=float).sum() / 2
            # Sample while the dual rises quickly. Only an exact search gives a true gap.
            gain, last_dual = dual - last_dual, dual
            exact = done or gain <= 3 * settings.tol * dual or rule.steps + 1 >= settings.max_steps
            found = search(W, pairs, exact)
            value, gap, wanted = _certify(W, pairs, scores, found, settings, ridge)
            if found.exact:
                rule = rule.updated(value, gap, settings)
                goal = max(0.1 * gap, 0.5 * settings.tol * value)
            else:
                rule = rule._replace(steps=rule.steps + 1)
                goal = max(gain, 0.5 * settings.tol * dual)
            advance(1, rule.value, rule.gap)
            if done and rule.status != Status.CONVERGED:
                rule = rule._replace(status=np.int32(Status.STALLED))

    W, converged = W.tocoo(), rule.status == Status.CONVERGED
    fields = np.zeros(shape[1], X.dtype), rule.value, rule.gap, rule.status, converged, rule.steps
    model = ExtremeModel(stack_sparse([(W.col, W.row, W.data)], *shape), *jax.device_put(fields))
    if not done:
        warn("pd_sparse", model.status, model.num_steps)
    return model


class _EarlyStopping:
    """The step with the best precision on held-out rows."""

    def __init__(self, held_out: Any, shape: tuple[int, int]) -> None:
        if not isinstance(held_out, tuple | list) or len(held_out) != 2:
            raise TypeError("held_out must be a pair (X, Y).")
        self.rows = as_rows(held_out[0], shape[0])
        self.Y = label_matrix(held_out[1], np.shape(held_out[0])[0])
        self.precision, self.idle = -1.0, 0

    def should_stop(self, pairs: Pairs, scores: np.ndarray, W: Any) -> bool:
        labels = best_labels(self.rows, *as_classifier(W), 1)[1]
        self.idle += 1
        if (precision := precision_at_k(self.Y, labels, 1)) > self.precision:
            self.precision, self.idle, self.best = precision, 0, (pairs, scores, W)
        return self.idle >= _PATIENCE


def _certify(
    W: Any, pairs: Pairs, scores: np.ndarray, found: Found, settings: Settings, ridge: float
) -> tuple[Any, Any, np.ndarray]:
    """The objective, the duality gap, and which of the labels found violate their row's margin."""
    per_row = partial(np.maximum.reduceat, indices=pairs.starts[:-1])
    scores, sizes = scores.astype(float), np.abs(W.data, dtype=float)
    worst_true = -per_row(np.where(pairs.positive, -scores, -np.inf))
    best_wrong = np.maximum(per_row(np.where(pairs.positive, -np.inf, scores)), found.scores[:, 0])
    losses, level = settings.C * np.maximum(1 + best_wrong - worst_true, 0), worst_true - 1
    if ridge:
        bounds, levels = _smoothed(pairs, scores, found, W.shape[1], float(settings.C), ridge)
        losses, level = np.fmin(losses, bounds), np.where(np.isnan(levels), level, levels)
    value = losses.sum() + np.sum(sizes * (settings.l1 + sizes / 2))
    gap = losses.sum() + np.sum(pairs.alpha * (scores - pairs.positive + ridge / 2 * pairs.alpha))
    return W.dtype.type(value), W.dtype.type(gap), found.scores > level[:, None]


def _smoothed(
    pairs: Pairs, scores: np.ndarray, found: Found, num_labels: int, C: float, ridge: float
) -> tuple[np.ndarray, np.ndarray]:
    """A bound on each row's smoothed loss, and the score from which a wrong label counts in it.

    For any levels `a` and `b` the loss is at most `C max(a + b, 0)`, plus the squares of
    `max(1 − z_p − a, 0)` and of `max(z_n − b, 0)` over `2 · ridge`. The row's `alpha` suggests the
    levels, and without any they are NaN. No label that was not found scores above the last found.
    """
    per_row, rows = partial(np.add.reduceat, indices=pairs.starts[:-1]), pairs.rows()
    heights, sizes = np.where(pairs.positive, 1 - scores, scores), np.abs(pairs.alpha, dtype=float)
    sides = np.stack([pairs.positive, ~pairs.positive]) & (sizes > 0)
    with np.errstate(all="ignore"):
        a, b = (per_row(side * (heights - ridge * sizes)) / per_row(1.0 * side) for side in sides)
        b = np.where(per_row(sizes) < 2 * C * (1 - 1e-5), -a, b)  # they cancel off the bound
        squares = per_row(np.maximum(heights - np.where(pairs.positive, a[rows], b[rows]), 0) ** 2)
        beyond = np.maximum(found.scores - b[:, None], 0) ** 2
        unseen = np.maximum(num_labels - np.diff(pairs.starts) - beyond.shape[1], 0)
    return (squares + beyond.sum(axis=1) + unseen * beyond[:, -1]) / (2 * ridge) + C * np.maximum(
        a + b, 0
    ), b
