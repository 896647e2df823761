"""The dual of the separation ranking loss, restricted to some pairs of a row and a label.

Each visit to a row has to wait for the one before, so the method is fast only in the CPU engine.
"""

import math
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from jaxprox import _engine
from jaxprox._base import by_rows, inner, random_bits, scan, while_loop
from jaxprox.linalg import Compressed, compress
from jaxprox.models.extreme._inputs import Settings, longest_row
from jaxprox.prox import balanced, soft_threshold

_MAX_SWEEPS = 50


class Pairs(NamedTuple):
    """Row `i` has the pairs `starts[i]:starts[i + 1]`, which include all its true labels."""

    starts: Any
    labels: Any
    positive: Any
    alpha: Any

    @staticmethod
    def of(Y: Any, dtype: Any) -> "Pairs":
        return Pairs(Y.indptr, Y.indices, Y.data, np.zeros(Y.nnz, dtype))

    def rows(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))

    def padded(self, size: int) -> "Pairs":
        arrays = self.labels.astype(np.int32), self.positive, self.alpha
        return Pairs(self.starts.astype(np.int32), *(np.pad(a, (0, size - a.size)) for a in arrays))

    def renewed(self, labels: np.ndarray, wanted: np.ndarray) -> "Pairs":
        """Drop the wrong labels whose `alpha` is zero, and add each row's `wanted` ones."""
        kept = self.positive | (self.alpha != 0)
        rows = np.concatenate([self.rows()[kept], np.nonzero(wanted)[0]])
        order = np.argsort(rows, kind="stable")
        positive, alpha = (np.pad(a[kept], (0, wanted.sum())) for a in (self.positive, self.alpha))
        return Pairs(
            np.searchsorted(rows[order], np.arange(len(self.starts))),
            np.concatenate([self.labels[kept], labels[wanted]])[order],
            positive[order],
            alpha[order],
        )


def capacity_for(size: int, least: int = 1024) -> int:
    """A power of four, so that a growing array compiles only a few times."""
    return max(least, 4 ** -(-int(size).bit_length() // 2))


class Corrector:
    """The corrective step of Frank-Wolfe: block coordinate descent on the pairs of each row."""

    def __init__(
        self, X: Any, squares: np.ndarray, num_labels: int, settings: Settings, ridge: Any
    ) -> None:
        self.X, self.squares, self.num_labels, self.settings = X, squares, num_labels, settings
        self.ridge = np.asarray(ridge, X.dtype)  # on the dual, which smooths the loss

    def __call__(self, pairs: Pairs, goal: Any, step: int) -> tuple[Pairs, np.ndarray, Any]:
        """Sweep until the gap in the pairs is below `goal`. Also gives their scores, and `W`."""
        size, width = pairs.labels.size, capacity_for(np.diff(pairs.starts).max(), 64)
        entries = capacity_for(np.diff(pairs.starts) @ np.diff(self.X.indptr).astype(np.int64))
        shape = self.X.shape[1], self.num_labels
        sweep: Any
        sweep, capacity = _engine.by_form(
            on_engine=(self._on_engine, min(entries, math.prod(shape))),
            in_jax=(partial(self._in_jax, pairs.rows(), width), entries),
            warn=True,
        )
        if capacity >= 2**31:
            raise ValueError("The active labels need 2**30 or more entries. Use ppd_sparse.")
        alpha, scores, W = sweep(
            capacity,
            **pairs.padded(capacity_for(size + width))._asdict(),
            squares=self.squares,
            l1=self.settings.l1,
            C=self.settings.C,
            ridge=self.ridge,
            goal=np.asarray(goal, self.X.dtype),
            seed=np.uint32((int(self.settings.seed) + _MAX_SWEEPS * step) % 2**32),
            num_labels=self.num_labels,
        )
        return pairs._replace(alpha=alpha[:size]), scores[:size], scipy.sparse.csr_array(W, shape)

    @cached_property
    def rows(self) -> Compressed:
        return compress(self.X)

    def _on_engine(self, capacity: int, **given: Any) -> tuple[Any, Any, Any]:
        found = jax.tree.map(np.asarray, _correct_pairs(X=self.rows, capacity=capacity, **given))
        used = found["starts"][-1]
        W = found["weights"][:used], found["labels"][:used], found["starts"]
        return found["alpha"], found["scores"], W

    def _in_jax(self, rows: Any, width: int, capacity: int, **given: Any) -> tuple[Any, Any, Any]:
        by_pair, window = self.X[rows], (width, longest_row(self.X))
        by_pair.resize(given["labels"].size, self.X.shape[1])
        found = _descend(compress(by_pair, capacity), window, **given)
        alpha, scores, *triplets, used = jax.device_get(found)
        features, labels, weights = (a[:used][triplets[2][:used] != 0] for a in triplets)
        return alpha, scores, (weights, (features, labels))


_correct_pairs = jax.jit(
    partial(_engine.call, "correct_pairs", max_sweeps=_MAX_SWEEPS),
    static_argnames=("capacity", "num_labels"),
)


@partial(jax.jit, static_argnames=("window", "num_labels"))
def _descend(
    X: Compressed,
    window: tuple[int, int],
    squares: Array,
    l1: Array,
    C: Array,
    ridge: Array,
    goal: Array,
    seed: Array,
    num_labels: int,
    **fields: Array,
) -> tuple[Array, ...]:
    """Row `k` of `X` is that of pair `k`. `window` bounds a row's pairs, and its entries."""
    pairs, (max_pairs, max_entries) = Pairs(**fields), window
    X, features, labels, used = _number_weights(X, pairs.labels, num_labels)

    def visit(carry: tuple[Array, ...], i: Array) -> tuple[tuple[Array, ...], None]:
        all_alpha, sums, gap = carry
        places = pairs.starts[i] + jnp.arange(max_pairs, dtype=jnp.int32)
        own, true = places < pairs.starts[i + 1], pairs.positive[places]
        slots, values = jax.vmap(lambda k: X.window(k, max_entries))(places)
        scores = jnp.sum(values * soft_threshold(sums[slots], l1), axis=1)
        positive, negative, alpha = own & true, own & ~true, jnp.where(own, all_alpha[places], 0)
        # The dual is linear in an empty row, so any long step takes that to its bound.
        lipschitz = jnp.maximum(squares[i] + ridge, 1e-12 / C)
        scores += ridge * alpha
        gradient = scores - true.astype(scores.dtype)
        best = balanced(alpha - gradient / lipschitz, positive, negative, C)
        worst_true = jnp.min(scores, where=positive, initial=jnp.inf)
        best_wrong = jnp.max(scores, where=negative, initial=-jnp.inf)
        gap += C * jnp.maximum(1 + best_wrong - worst_true, 0) + inner(alpha, gradient)
        all_alpha = all_alpha.at[jnp.where(own, places, all_alpha.size)].set(best, mode="drop")
        return (all_alpha, sums.at[slots].add(by_rows(best - alpha, values)), gap), None

    def sweep(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        number, alpha, sums, gap = carry
        order = jnp.argsort(random_bits(seed + number, squares.size))
        start: tuple[Array, ...] = alpha, sums, jnp.zeros_like(gap)
        return number + 1, *scan(visit, start, order)[0]

    def running(carry: tuple[Array, ...]) -> Array:
        return (carry[0] < 2) | ((carry[3] > goal) & (carry[0] < _MAX_SWEEPS))

    first: tuple[Array, ...] = jnp.uint32(0), pairs.alpha, X.matvec(pairs.alpha), goal
    _, alpha, sums, _ = while_loop(running, sweep, first)
    weights = soft_threshold(sums, l1)
    return alpha, X.rmatvec(weights), features, labels, weights, used


def _number_weights(
    X: Compressed, labels: Array, num_labels: int
) -> tuple[Compressed, Array, Array, Array]:
    """Give a slot to each weight that some pair touches, so that `W` is never dense.

    The result is `X` with slots for indices, each slot's feature and label, and the slots used.
    """
    size = min(X.values.size, X.length * num_labels)
    entries = lax.iota(X.starts.dtype, X.values.size)
    keys = entries >= X.starts[-1], labels[X.entry_columns()], X.indices
    spare, labels, features, order = lax.sort((*keys, entries), num_keys=3)
    new = ((labels != jnp.roll(labels, 1)) | (features != jnp.roll(features, 1))).at[0].set(True)
    slots = jnp.cumsum(new & ~spare, dtype=jnp.int32) - 1
    places = jnp.zeros(size, jnp.int32).at[jnp.where(spare, size, slots)]
    numbered = jnp.zeros_like(X.indices).at[order].set(jnp.maximum(slots, 0).astype(jnp.uint32))
    features, labels = (places.set(a.astype(jnp.int32), mode="drop") for a in (features, labels))
    return X._replace(indices=numbered, length=size), features, labels, slots[-1] + 1
