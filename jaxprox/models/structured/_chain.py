"""Labelling sequences."""

import math
from collections.abc import Iterator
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
from jaxprox._driver import Status, warn
from jaxprox._engine import kernel
from jaxprox.linalg import as_matrix, design_of
from jaxprox.models._shared import best_along, held_out_mask, on_host
from jaxprox.models.structured._fit import prepared, train
from jaxprox.models.structured._graph import FactorGraph, Factors, as_indices, is_below
from jaxprox.models.structured._model import Layout, Settings, StructuralSVM

_FEWEST_SEQUENCES = 100  # with fewer, the held-out errors are too noisy to choose by
_HELD_OUT, _TRIAL_PASSES, _RATIO, _MAX_TRIALS = 0.2, 10, 3.0, 8
_GAIN = 0.1  # of the held-out errors, which twice the passes must remove


class ChainModel(StructuralSVM):
    """The result of `fit_chain`, as a pytree.

    Attributes:
        weights: Features × classes.
        transitions: `transitions[a, b]` is the score of class `b` after class `a`.
        value: An upper bound on the objective, which lies at most `gap` above its minimum.
        C: The one that was chosen on held-out sequences, or else None.
    """

    transitions: Array
    C: Array | None = None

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
    C: ArrayLike | None = None,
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
        C: By default it is chosen on a fifth of the sequences, and so is the number of passes,
            unless `tol` or `max_steps` is given. A fit that ends there has the status STALLED and
            does not warn. With under 100 sequences, and under a trace, the default is 1.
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
    X, settings = prepared(X, 1.0 if C is None else C, tol, max_steps, max_active)
    n, y = X.shape[0], as_indices(y, "y", 1)
    if y.size != n:
        raise ValueError(f"y has {y.size} classes for the {n} rows of X.")
    if num_classes is None and is_traced(y):
        raise TypeError("Give num_classes, since y is traced.")
    size = max(int(np.max(np.asarray(y))), 0) + 1 if num_classes is None else num_classes
    check_count("num_classes", size)
    starts, valid = _starts(lengths, n)
    settings = settings._replace(valid=settings.valid & valid & is_below(y, size, "y"))
    layout, chosen, passes, early = _Chains(y, starts, np.size(lengths)), None, 0, False
    readable = not is_traced(X, layout, settings) and design_of(X).is_held
    if C is None and readable and layout.num_sequences >= _FEWEST_SEQUENCES:
        search = _Search(X, layout, settings, size, max_active)
        settings = settings._replace(C=(chosen := to_device(search.best_C(), X.dtype)))
        if early := tol is None and max_steps is None:
            settings = settings._replace(max_steps=search.enough_passes(float(chosen)))
        passes = math.ceil(search.passes * (1 - _HELD_OUT))
    model = _fit(X, layout, settings, size, max_active, progress)
    if early and model.status == Status.MAX_STEPS:
        model = model._replace(status=to_device(Status.STALLED, jnp.int32))
    else:
        warn("fit_chain", model.status, model.num_steps)
    return model._replace(C=chosen, num_steps=model.num_steps + passes) if passes else model


def _fit(
    X: Any, layout: Layout, settings: Settings, size: int, slots: int, progress: bool = False
) -> ChainModel:
    shapes = (X.shape[1] + 1, size), (size, size)
    fields, transitions = train(X, layout, settings, shapes, slots, progress)
    return ChainModel(**fields, transitions=transitions)


class _Search:
    """Short fits to most of the sequences, each scored by its wrong labels in the others."""

    def __init__(
        self, X: Any, layout: "_Chains", settings: Settings, size: int, slots: int
    ) -> None:
        X = on_host(X.array if hasattr(X, "array") else X)
        y, starts = np.asarray(layout.truth), np.asarray(layout.starts)
        lengths = np.diff(np.flatnonzero(starts), append=starts.size)
        held = held_out_mask(lengths.size, _HELD_OUT)
        rows = np.repeat(held, lengths)
        self.held_out, self.truth = (X[rows], lengths[held]), y[rows]
        kept = _Chains(
            to_device(y[~rows], y.dtype), to_device(starts[~rows], bool), int(np.sum(~held))
        )
        self.data, self.settings, self.sizes = (as_matrix(X[~rows]), kept), settings, (size, slots)
        self.unit = X.shape[0] / (float((X * X).sum()) + X.shape[0])  # with the intercept's 1
        self.known: dict[tuple[float, int], int] = {}
        self.passes = 0

    def errors(self, C: float, passes: int) -> int:
        dtype = self.settings.C.dtype
        if (key := (float(dtype.type(C)), passes)) not in self.known:
            settings = self.settings._replace(C=to_device(C, dtype), max_steps=np.int32(passes))
            model = _fit(*self.data, settings, *self.sizes)
            self.known[key] = int(np.sum(np.asarray(model.predict(*self.held_out)) != self.truth))
            self.passes += int(model.num_steps)
        return self.known[key]

    def best_C(self) -> float:
        """Up from the inverse mean square of a row, or down from there if that is no gain."""

        def trials(ratio: float) -> Iterator[tuple[float, float]]:
            for k in range(_MAX_TRIALS):
                yield -self.errors(C := self.unit * ratio**k, _TRIAL_PASSES), C

        C = best_along(trials(_RATIO))
        return best_along(trials(1 / _RATIO)) if self.unit == C else C

    def enough_passes(self, C: float) -> np.int32:
        passes = 2 * _TRIAL_PASSES
        while self.errors(C, passes) < (1 - _GAIN) * self.errors(C, passes // 2):
            passes *= 2
        return np.int32(passes)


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
