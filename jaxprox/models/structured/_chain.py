"""Labelling sequences."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxprox._base import (
    Flag,
    check_count,
    inspectable,
    is_traced,
    matmul,
    require,
    scan,
    static,
    summary,
    to_device,
)
from jaxprox._engine import kernel
from jaxprox.models.structured._fit import prepared, train
from jaxprox.models.structured._graph import FactorGraph, Factors, as_indices, is_below
from jaxprox.models.structured._model import Layout, StructuralSVM


class ChainModel(StructuralSVM):
    """The result of `fit_chain`, as a pytree.

    Attributes:
        weights: Features × classes.
        transitions: `transitions[a, b]` is the score of class `b` after class `a`.
        value: An upper bound on the objective, which lies at most `gap` above its minimum.
    """

    transitions: Array

    def __repr__(self) -> str:
        return summary(self, self._describe)

    def predict(self, X: Any, lengths: Any = None) -> Array:
        """The class of each row in the best labelling of its sequence, by Viterbi's algorithm.

        Without `lengths`, `X` is one sequence. Under a trace, bad input gives -1.
        """
        scores = self.scores(X)
        starts, valid = _starts([len(scores)] if lengths is None else lengths, len(scores))
        classes = _viterbi(scores, self.transitions.astype(scores.dtype), starts)
        return jnp.where(valid & jnp.isfinite(scores).all(), classes, -1)


def fit_chain(
    X: Any,
    y: Any,
    lengths: Any,
    C: ArrayLike = 1.0,
    *,
    num_classes: int | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
    max_active: int = 12,
    progress: bool = False,
) -> ChainModel:
    """Fit a structural SVM that scores a labelling by `Σ_t x_t·w[y_t] + b[y_t] + T[y_t, y_t+1]`.

    It minimises `½‖(w, b, T)‖² + C Σ max_y (wrong labels in y + score(y) − score(truth))`, with a
    term for each sequence.

    Args:
        X: A dense or sparse matrix with a row for each position, one sequence after another.
        y: The class of each row, from 0.
        lengths: The number of rows of each sequence.
        num_classes: By default one more than the largest class. It is needed under `jit`.
        tol: The allowed duality gap, as a fraction of the objective. By default 0.01.
        max_steps: The most passes over the data. By default 5000.
        max_active: As in `map_inference`.
        progress: Whether to show a bar with the passes, the objective and the gap.

    >>> X, y = [[1.0], [0.0], [0.0], [-1.0], [0.0]], [1, 1, 1, 0, 0]
    >>> fit_chain(X, y, [3, 2], C=10.0).predict([[-1.0], [0.0], [1.0], [0.0]], [2, 2]).tolist()
    [0, 0, 1, 1]

    Reference: Yan, "Sublinear-Time Learning and Inference for High-Dimensional Models", §3.1.
    """
    X, settings = prepared(X, C, tol, max_steps, max_active)
    (n, p), y = X.shape, as_indices(y, "y", 1)
    if y.size != n:
        raise ValueError(f"y has {y.size} classes for the {n} rows of X.")
    if num_classes is None and is_traced(y):
        raise TypeError("Give num_classes, since y is traced.")
    size = max(int(np.max(np.asarray(y))), 0) + 1 if num_classes is None else num_classes
    check_count("num_classes", size)
    starts, valid = _starts(lengths, n)
    settings = settings._replace(valid=settings.valid & valid & is_below(y, size, "y"))
    shapes = (p + 1, size), (size, size)
    layout = _Chains(y, starts, np.size(lengths))
    fields, transitions = train(X, layout, settings, shapes, max_active, progress)
    return ChainModel(**fields, transitions=transitions)


class _Chains(Layout):
    starts: Array
    num_sequences: int = static()
    kernel: ClassVar[str] = "fit_chain"

    @property
    def links(self) -> Array:
        later = jnp.flatnonzero(~self.starts, size=len(self.starts) - self.num_sequences)
        return jnp.stack([later - 1, later], axis=1).astype(jnp.int32)

    def graph(self, scores: Array, pairwise: Array) -> FactorGraph:
        return FactorGraph(-scores, Factors(self.links, -pairwise))

    def by_row(self, x: Array) -> Array:
        return x

    def by_weight(self, tables: Array) -> Array:
        return tables[0]

    def independent(self, x: Array) -> Array:
        return matmul(x[self.links[:, 0]].T, x[self.links[:, 1]])[None]


def _starts(lengths: Any, n: int) -> tuple[Array, Flag]:
    """Whether each row starts a sequence."""
    xp, lengths = inspectable(as_indices(lengths, "lengths", 1))
    valid = require(lengths > 0, "lengths must be at least 1.")
    valid &= require(lengths.sum() == n, f"lengths must add up to the {n} rows of X.")
    firsts = xp.cumsum(lengths) - lengths
    if xp is np:
        return to_device(np.isin(np.arange(n), firsts), bool), valid
    return jnp.zeros(n, bool).at[firsts].set(True), valid


@kernel("viterbi")
def _viterbi(scores: Array, transitions: Array, starts: Array) -> Array:
    def forward(best: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        best = row[0] + jnp.where(row[1], 0, jnp.max(best[:, None] + transitions, axis=0))
        return (best - best.max(),) * 2

    def backward(onward: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        chosen = lax.argmax(row[0] + onward, 0, jnp.int32)
        return jnp.where(row[1], 0, transitions[:, chosen]), chosen

    none = jnp.zeros(len(transitions), scores.dtype)
    bests = scan(forward, none, (scores, starts))[1]
    return scan(backward, none, (bests[::-1], starts[::-1]))[1][::-1]
