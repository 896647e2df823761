"""A linear loss with its rows spread over a mesh."""

from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxprox._base import is_traced, to_device
from jaxprox.linalg import RowPlacement, from_every_process, is_scipy_sparse


def sharded(loss: Any, mesh: Mesh, axis: Any) -> Any:
    if is_traced(loss) or not loss._design.is_held or len(loss.y.devices()) > 1:
        raise TypeError(
            "sharded takes a loss whose X is a dense or sparse matrix that is neither traced nor "
            "sharded yet."
        )
    X, n = loss._design.on_host(), len(loss.y)
    placement = RowPlacement.of(mesh, axis, n)
    rows = jax.tree.map(np.asarray, loss._replace(X=None))
    if mesh.is_multi_process:
        X, rows = _as_on_the_first_process(X, rows, mesh)
    weights = (
        np.ones(n, np.finfo(X.dtype).dtype) if rows.sample_weight is None else rows.sample_weight
    )

    def placed(leaf: Any) -> Any:
        if leaf.shape[:1] == (n,):  # a row without weight still needs a valid target
            return placement.place(leaf, padding=leaf[0])
        return to_device(from_every_process(leaf, mesh)[0], leaf.dtype)

    apart = {"_origins": rows._origins} | rows._padded_fields(placement.num_rows)
    whole = jax.tree.map(placed, rows._replace(sample_weight=None, **dict.fromkeys(apart)))
    return whole._replace(X=placement.matrix(X), sample_weight=placement.place(weights), **apart)


def _as_on_the_first_process(X: Any, rows: Any, mesh: Mesh) -> tuple[Any, Any]:
    """Each process has centred its own rows, and has seen only its own classes."""
    if rows._couples_rows:
        raise TypeError(
            f"The rows of {type(rows).__name__} depend on each other, so over several processes it "
            "has to be built from arrays that linalg.shard_rows has already sharded."
        )
    n, outputs = len(rows.y), np.prod(rows.y.shape[1:], dtype=int)
    sizes = from_every_process([X.shape[1], rows.y.ndim, outputs, rows.offset is None], mesh)
    if (sizes != sizes[0]).any():
        raise ValueError(
            "Every process needs the same columns of X and of y, and all or none an offset. Pass "
            "num_features to read_libsvm, and num_classes to Multinomial."
        )
    if rows._origins is None:
        return X, rows
    (columns, level), everywhere = (
        rows._origins,
        [from_every_process(a, mesh) for a in rows._origins],
    )
    shift = columns - everywhere[0][0]
    if shift.any():
        X = (
            X + type(X)(np.ones((n, 1), X.dtype)) @ type(X)(shift[None])
            if is_scipy_sparse(X)
            else X + shift
        )
    if (everywhere[1] != everywhere[1][0]).any():
        offset = np.zeros_like(rows.y) if rows.offset is None else rows.offset
        rows = rows._replace(offset=offset + (everywhere[1][0] - level))
    return X, rows._replace(_origins=(everywhere[0][0], everywhere[1][0]))
