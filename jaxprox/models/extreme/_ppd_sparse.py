"""PPDSparse: one classifier a label, a batch of labels at a time."""

import functools
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxprox._base import check_choice, check_count
from jaxprox._driver import Status, warn
from jaxprox.linalg import lines_of
from jaxprox.models._shared import Result, spread, stack_sparse
from jaxprox.models.extreme._active_rows import LANES, Data, solve_batch
from jaxprox.models.extreme._inputs import Settings, longest_row, training_data
from jaxprox.models.extreme._model import ExtremeModel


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
) -> ExtremeModel:
    """For each label, minimise `l1 ‖w‖₁ + ½‖w‖² + ½b² + C Σ_i loss(y_i (w·x_i + b))`, `y_i = ±1`.

    Coordinate descent in the dual visits only an active set of rows, which a greedy search
    extends. Labels are solved 96 at a time, so memory does not grow with their number.

    Args:
        X: Samples × features, sparse or dense. The defaults suit rows of unit length.
        Y: 0/1 indicators of samples × labels, sparse or dense, or one integer class a row.
        loss: `max(1 − m, 0)²` or `max(1 − m, 0)`.
        num_labels: The number of classes of a vector `Y`. By default one more than the largest.
        search_size: About how many of a label's weights the first searches sample. With None
            every search is exact, as the later ones always are.
        tol: The relative duality gap of each label: by default 1e-6 in float64, 1e-4 in float32.
            1e-2 is enough for ranking.
        max_steps: The most searches, by default 1000.
        key: Seeds the order of the rows and the sampling.
        mesh: Devices and hosts to deal the batches over. Every host passes the whole data.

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
    Y = Y.tocsc()
    # Labels of about one frequency take about as long.
    order = np.argsort(-np.diff(Y.indptr), kind="stable")

    @functools.cache
    def data_on(device: Any) -> Data:
        return Data(lines_of(X), lines_of(X.tocsc()), jnp.asarray(squares), longest_row(X))

    def solve(batch: int, device: Any) -> Result:
        labels = order[batch * LANES : (batch + 1) * LANES].astype(np.int32)
        positive = Y[:, np.resize(labels, LANES)].toarray(order="C")  # spare lanes repeat labels
        found = solve_batch(data_on(device), positive, settings, loss, search_size)
        weights, *by_label = (array[..., : labels.size] for array in jax.device_get(found))
        features, lanes = np.divmod(np.flatnonzero(weights != 0), labels.size)
        return labels[lanes], features.astype(np.int32), weights[features, lanes], *by_label

    results = spread(solve, -(-order.size // LANES), mesh)
    weights = stack_sparse([result[:3] for result in results], X.shape[1], order.size)
    intercept, value, gap, status, steps = (
        np.concatenate(parts)[np.argsort(order)]
        for parts in zip(*(result[3:] for result in results), strict=True)
    )
    fields = jax.device_put((intercept, value, gap, status, status == Status.CONVERGED, steps))
    model = ExtremeModel(weights, *fields)
    warn("ppd_sparse", model.status, model.num_steps)
    return model
