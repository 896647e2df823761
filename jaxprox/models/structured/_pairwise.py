"""Several labels a row, with a term for each pair of labels."""

from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxprox._base import (
    inspectable,
    is_traced,
    matmul,
    require,
    static,
    step_limit,
    summary,
    to_device,
)
from jaxprox._driver import warn
from jaxprox.models._shared import label_matrix
from jaxprox.models.structured._fit import prepared, train
from jaxprox.models.structured._graph import FactorGraph, Factors, as_indices, is_below
from jaxprox.models.structured._map import map_inference
from jaxprox.models.structured._model import Layout, StructuralSVM

_ROWS_AT_ONCE = 64


class PairwiseModel(StructuralSVM):
    """The result of `fit_pairwise`, as a pytree.

    Attributes:
        weights: Features × labels.
        pairs: The two labels of each pairwise term.
        interactions: For each pair, the score of having both.
        value: An upper bound on the objective, which lies at most `gap` above its minimum.
    """

    pairs: Array
    interactions: Array

    def __repr__(self) -> str:
        return summary(self, self._describe)

    def predict(self, X: Any, *, max_steps: int | None = None) -> Array:
        """Rows × labels, as booleans, by `map_inference` on each row.

        Where the relaxation is fractional, the labels are good but may not be the best.
        """
        limit = int(step_limit(max_steps, 1000))
        return _decode(self.scores(X), self.pairs, self.interactions, limit)


def fit_pairwise(
    X: Any,
    Y: Any,
    C: ArrayLike = 1.0,
    *,
    pairs: Any = None,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
    progress: bool = False,
) -> PairwiseModel:
    """Fit a structural SVM that scores labels by `Σ_j y_j (x·w_j + b_j) + Σ_jk v_jk y_j y_k`.

    It minimises `½‖(w, b, v)‖² + C Σ max_y (wrong labels in y + score(y) − score(truth))`, with a
    term for each row, whose maximum is over the LP relaxation.

    Args:
        X: A dense or sparse matrix with one row per sample.
        Y: 0/1 indicators, rows × labels.
        pairs: The pairs of labels that interact, as rows of two. By default all.
        tol: The allowed duality gap, as a fraction of the objective. By default 0.01.
        max_steps: The most passes over the data. By default 5000.
        progress: Whether to show a bar with the passes, the objective and the gap.

    >>> X, Y = [[1.0], [-1.0], [2.0], [-2.0]], [[1, 1, 0], [0, 0, 1]] * 2
    >>> fit_pairwise(X, Y).predict([[3.0]]).tolist()
    [[True, True, False]]

    Reference: Yan, "Sublinear-Time Learning and Inference for High-Dimensional Models", §3.1.
    """
    X, settings = prepared(X, C, tol, max_steps, 4)
    n, p = X.shape
    Y = jnp.asarray(Y) if is_traced(Y) else label_matrix(Y, n).toarray()
    if Y.ndim != 2 or len(Y) != n:
        raise ValueError(f"Y must have shape ({n}, labels), not {Y.shape}.")
    size = Y.shape[1]
    pairs = np.column_stack(np.triu_indices(size, 1)) if pairs is None else pairs
    pairs = as_indices(np.zeros((0, 2), int) if np.size(pairs) == 0 else pairs, "pairs", 2)
    if pairs.shape[1] != 2:
        raise ValueError(f"pairs must have two labels a row, not shape {pairs.shape}.")
    valid = is_below(pairs, size, "pairs") & ((Y == 0) | (Y == 1)).all()
    ends = inspectable(pairs)[1]
    valid &= require(ends[:, 0] != ends[:, 1], "A pair names one label twice.")
    layout = _Pairs(to_device(Y.ravel(), jnp.int32), pairs, size)
    settings = settings._replace(valid=settings.valid & valid)
    fields, interactions = train(X, layout, settings, ((p + 1, size), (len(pairs),)), 4, progress)
    warn("fit_pairwise", fields["status"], fields["num_steps"])
    return PairwiseModel(**fields, pairs=pairs, interactions=interactions)


class _Pairs(Layout):
    pairs: Array
    num_labels: int = static()
    kernel: ClassVar[str] = "fit_pairwise"

    def graph(self, scores: Array, pairwise: Array) -> FactorGraph:
        return _graph(scores, self.pairs, pairwise)

    def by_row(self, x: Array) -> Array:
        return x[:, 1].reshape(-1, self.num_labels)

    def by_weight(self, tables: Array) -> Array:
        return tables[:, 1, 1]

    def independent(self, x: Array) -> Array:
        chosen = self.by_row(x)
        return _tables(matmul(chosen.T, chosen)[self.pairs[:, 0], self.pairs[:, 1]])


def _tables(both: Array) -> Array:
    return jnp.pad(both[:, None, None], ((0, 0), (1, 0), (1, 0)))


def _graph(scores: Array, pairs: Array, interactions: Array) -> FactorGraph:
    """The graphs of all rows as one."""
    n = len(scores)
    firsts = scores.shape[1] * jnp.arange(n, dtype=pairs.dtype)
    scopes = pairs if n == 1 else firsts[:, None, None] + pairs[None]
    table_of = jnp.tile(jnp.arange(len(pairs)), n)
    factors = Factors(scopes.reshape(-1, 2), _tables(-interactions), table_of)
    return FactorGraph(jnp.pad(-scores.reshape(-1, 1), ((0, 0), (1, 0))), factors)


@partial(jax.jit, static_argnums=3)
def _decode(scores: Array, pairs: Array, interactions: Array, max_steps: int) -> Array:
    def of_row(row: Array) -> Array:
        return map_inference(_graph(row[None], pairs, interactions), max_steps=max_steps).assignment

    return jax.lax.map(of_row, scores, batch_size=_ROWS_AT_ONCE) == 1
