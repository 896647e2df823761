"""PPDSparse: one classifier a label, a batch of labels at a time."""

import functools
from typing import Any, Literal

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxprox import _engine
from jaxprox._base import check_choice, check_count
from jaxprox._driver import Status, warn
from jaxprox.linalg import Compressed, compress
from jaxprox.models._shared import Result, counting, spread, stack_sparse
from jaxprox.models.extreme._active_rows import LANES, Data, solve_batch
from jaxprox.models.extreme._inputs import Settings, longest_row, training_data
from jaxprox.models.extreme._model import ExtremeModel

# The weights of a batch if none were zero. Memory that is reserved but not written costs nothing.
_CAPACITY = 2**25

_one_against_all = jax.jit(
    functools.partial(_engine.call, "one_against_all"), static_argnames=("loss", "capacity")
)


def ppd_sparse(
    X: Any,
    Y: Any,
    l1: float = 0.01,
    C: float = 1.0,
    *,
    loss: Literal["squared_hinge", "hinge"] = "squared_hinge",
    num_labels: int | None = None,
    search_size: int | None = 64,
    tol: float | None = None,
    max_steps: int | None = None,
    key: Array | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> ExtremeModel:
    """For each label, minimise `l1 ‖w‖₁ + ½‖w‖² + ½b² + C Σ_i loss(y_i (w·x_i + b))`, `y_i = ±1`.

    Coordinate descent in the dual visits only an active set of rows, which a greedy search
    extends. Each core solves a few labels at a time, so the working memory does not grow with
    their number.

    Args:
        X: Samples × features, sparse or dense. The defaults suit rows of unit length.
        Y: 0/1 indicators of samples × labels, sparse or dense, or one integer class a row.
        loss: `max(1 − m, 0)²` or `max(1 − m, 0)`.
        num_labels: The number of classes of a vector `Y`. By default one more than the largest.
        search_size: About how many of a label's weights a search samples. An exact search
            follows once those find few new rows. With None every search is exact.
        tol: The relative duality gap of each label: by default 1e-6 in float64, 1e-4 in float32.
            1e-2 is enough for ranking.
        max_steps: The most searches, by default 1000.
        key: Seeds the order of the rows and the sampling.
        mesh: Devices and hosts to deal the batches over. Every host passes the whole data.
        progress: Show a bar over the labels.

    >>> model = ppd_sparse([[1.0, 0.0], [0.0, 1.0], [0.7, 0.7]], [[1, 0], [0, 1], [1, 1]])
    >>> model.top_k([[0.1, 0.9]], 2)[1].tolist(), bool(model.converged.all())
    ([[1, 0]], True)

    Reference: Yan, "Sublinear-Time Learning and Inference for High-Dimensional Models", §2.2.
    """
    check_choice("loss", loss, "squared_hinge", "hinge")
    if search_size is not None:
        check_count("search_size", search_size)
    X, Y, squares = training_data(X, Y, num_labels)
    settings = Settings.of(X.dtype, l1, C, tol, max_steps, key)
    Y, columns = Y.tocsc(), X.tocsc()
    # Sort by frequency, so that the labels of a batch finish at about the same time.
    order = np.argsort(-np.diff(Y.indptr), kind="stable").astype(np.int32)

    @functools.cache
    def data_on(device: Any) -> tuple[Data, Compressed]:
        data = Data(compress(X), compress(columns), jax.device_put(squares), longest_row(X))
        return data, compress(Y, dtype=X.dtype)

    def on_engine(labels: np.ndarray, data: Data, positives: Compressed) -> Result:
        padded = np.pad(labels, (0, size - labels.size), constant_values=-1)
        call = functools.partial(
            _one_against_all,
            rows=data.rows,
            columns=data.columns,
            squares=data.squares,
            positives=positives,
            labels=padded,
            loss=loss,
            search_size=np.int32(min(search_size or 0, 2**30)),
            capacity=size * X.shape[1],
            **vars(settings),
        )
        found = jax.tree.map(np.asarray, _engine.watched(lambda m: call(mailbox=m), brief=False))
        owners = np.repeat(padded, found["sizes"])
        entries = (found[name][: owners.size].copy() for name in ("features", "weights"))
        by_label = (found[name] for name in ("intercept", "value", "gap", "status", "num_steps"))
        return owners, *entries, *by_label

    def in_jax(labels: np.ndarray, data: Data, positives: Compressed) -> Result:
        positive = Y[:, np.resize(labels, LANES)].toarray(order="C")  # spare lanes repeat labels
        table, *by_label = jax.device_get(solve_batch(data, positive, settings, loss, search_size))
        features, lanes = np.nonzero(table[:, : labels.size])
        return labels[lanes], features, table[features, lanes], *by_label

    widest = min(order.size, int(np.clip(_CAPACITY // X.shape[1], 64, 1024)))
    fit, size = _engine.by_form(
        on_engine=(on_engine, widest), in_jax=(in_jax, LANES), mesh=mesh, warn=True
    )

    def solve(batch: int, device: Any) -> Result:
        labels = order[batch * size : (batch + 1) * size]
        owners, features, weights, *by_label = fit(labels, *data_on(device))
        by_label = [array[: labels.size].copy() for array in by_label]
        advance(labels.size, by_label[1].sum(), by_label[2].sum())
        return owners, features.astype(np.int32, copy=False), weights, *by_label

    with counting(progress, "ppd_sparse", order.size) as advance:
        results = spread(solve, -(-order.size // size), mesh)
    weights = stack_sparse([result[:3] for result in results], X.shape[1], order.size)
    intercept, value, gap, status, steps = (
        np.concatenate(parts)[np.argsort(order)]
        for parts in zip(*(result[3:] for result in results), strict=True)
    )
    fields = jax.device_put((intercept, value, gap, status, status == Status.CONVERGED, steps))
    model = ExtremeModel(weights, *fields)
    warn("ppd_sparse", model.status, model.num_steps)
    return model
