"""PD-Sparse: all labels at once, through the few that each row confuses."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax
from jax.sharding import Mesh

from jaxprox._base import random_bits
from jaxprox._driver import Status, warn
from jaxprox.linalg import Compressed, lines_of
from jaxprox.models._shared import Result, map_products, spread, stack_sparse
from jaxprox.models.extreme._active_pairs import Pairs, correct, room_for
from jaxprox.models.extreme._inputs import Settings, training_data
from jaxprox.models.extreme._model import ExtremeModel
from jaxprox.models.extreme._select import top_k
from jaxprox.models.extreme._verdict import RUNNING, Verdict

_NEW_PER_ROW = 4


def pd_sparse(
    X: Any,
    Y: Any,
    l1: float = 0.01,
    C: float = 1.0,
    *,
    num_labels: int | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    key: Array | None = None,
    mesh: Mesh | None = None,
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
        num_labels: The number of classes of a vector `Y`. By default one more than the largest.
        tol: The relative duality gap: by default 1e-6 in float64, 1e-4 in float32. 1e-2 is enough
            for ranking.
        max_steps: The most searches, by default 1000.
        key: Seeds the order of the rows.
        mesh: Devices and hosts to deal the search over. Every host passes the whole data.

    >>> model = pd_sparse([[1.0, 0.0], [0.0, 1.0], [-1.0, -1.0]], [0, 1, 2])
    >>> model.top_k([[0.1, 0.9]], 1)[1].tolist(), bool(model.converged)
    ([[1]], True)

    Reference: Yan, "Sublinear-Time Learning and Inference for High-Dimensional Models", §2.1.
    """
    X, Y, squares = training_data(X, Y, num_labels)
    settings, shape = Settings.of(X.dtype, l1, C, tol, max_steps, key), (X.shape[1], Y.shape[1])
    sizes = np.diff(Y.indptr)
    if (ranked := np.flatnonzero((sizes > 0) & (sizes < shape[1]))).size == 0:
        raise ValueError("No row of Y has both a true and a wrong label, so there is none to rank.")
    X, Y, squares = X[ranked], Y[ranked], squares[ranked]

    pairs, verdict = Pairs.of(Y, X.dtype), Verdict.unknown((), X.dtype)
    found = _search(X, scipy.sparse.csr_array(shape, dtype=X.dtype), pairs, mesh)
    wanted = np.ones_like(found.labels, bool)
    while verdict.status == RUNNING:
        pairs = pairs.renewed(found.labels, wanted & found.valid)
        goal = max(0.1 * verdict.gap, 0.5 * settings.tol * verdict.value)
        pairs, scores, W = correct(X, squares, pairs, shape[1], settings, goal, int(verdict.steps))
        found = _search(X, W, pairs, mesh)
        value, gap, wanted = _certify(W, pairs, scores, found, settings)
        verdict = _update(verdict, value, gap, settings)

    W = W.tocoo()
    model = ExtremeModel(
        stack_sparse([(W.col, W.row, W.data)], *shape),
        jnp.zeros(shape[1], X.dtype),
        verdict.value,
        verdict.gap,
        verdict.status,
        verdict.status == Status.CONVERGED,
        verdict.steps,
    )
    warn("pd_sparse", model.status, model.num_steps)
    return model


_update = jax.jit(Verdict.updated)


class _Found(NamedTuple):
    """Each row's best labels outside its pairs, as far as it has any."""

    scores: np.ndarray
    labels: np.ndarray
    valid: np.ndarray


def _search(X: Any, W: Any, pairs: Pairs, mesh: Mesh | None) -> _Found:
    # A feature of its own gives each row a very low score for the labels that it has already.
    low = np.finfo(X.dtype).min / 4
    n, num_jobs = X.shape[0], 1 if mesh is None else min(getattr(mesh, "size", 1), X.shape[0])
    entries = np.full(pairs.labels.size, low), pairs.labels, pairs.starts
    taken = scipy.sparse.csr_array(entries, (n, W.shape[1]))

    def search(job: int, device: Any) -> Result:
        part = slice(job * n // num_jobs, (job + 1) * n // num_jobs)
        own = scipy.sparse.eye_array(part.stop - part.start, dtype=X.dtype, format="csr")
        rows, weights = scipy.sparse.hstack([X[part], own]), scipy.sparse.vstack([W, taken[part]])
        return jax.device_get(_best(lines_of(rows), lines_of(weights, room_for(weights.nnz))))

    scores, labels = map(np.concatenate, zip(*spread(search, num_jobs, mesh), strict=True))
    return _Found(scores, labels, scores > low / 2)


@jax.jit
def _best(rows: Compressed, weights: Compressed) -> tuple[Array, Array]:
    def of_row(scores: Array) -> tuple[Array, Array]:
        # If every row broke its ties at zero alike, they would all try one label after another.
        seed = jnp.sum(lax.bitcast_convert_type(scores.astype(jnp.float32), jnp.uint32))
        seed += jnp.argmin(scores).astype(seed.dtype)
        noise = random_bits(seed.astype(jnp.uint32), scores.size).astype(scores.dtype) * 1e-37
        return top_k(scores + noise, min(_NEW_PER_ROW, scores.size))

    return map_products(of_row, rows, weights, jnp.zeros(weights.length, rows.values.dtype))


def _certify(
    W: Any, pairs: Pairs, scores: np.ndarray, found: _Found, settings: Settings
) -> tuple[Any, Any, np.ndarray]:
    """The objective, the duality gap, and which of the labels found violate their row's margin."""
    per_row = partial(np.maximum.reduceat, indices=pairs.starts[:-1])
    scores, sizes = scores.astype(float), np.abs(W.data, dtype=float)
    worst_true = -per_row(np.where(pairs.positive, -scores, -np.inf))
    best_wrong = np.maximum(per_row(np.where(pairs.positive, -np.inf, scores)), found.scores[:, 0])
    loss = settings.C * np.maximum(1 + best_wrong - worst_true, 0).sum()
    value = loss + np.sum(sizes * (settings.l1 + sizes / 2))
    gap = loss + np.sum(pairs.alpha * (scores - pairs.positive))
    return *np.array([value, gap], W.dtype), 1 + found.scores > worst_true[:, None]
