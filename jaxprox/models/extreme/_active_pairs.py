"""The dual of the separation ranking loss, restricted to some pairs of a row and a label.

Each visit to a row has to wait for the one before, so the method is fast only in the CPU engine.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from jaxprox import _engine
from jaxprox._base import Struct, by_rows, inner, random_bits, scan, static, while_loop
from jaxprox.linalg import Compressed, lines_of
from jaxprox.models._shared import engine_takes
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

    def padded(self, room: int) -> "Pairs":
        arrays = self.labels.astype(np.int32), self.positive, self.alpha
        return Pairs(self.starts.astype(np.int32), *(np.pad(a, (0, room - a.size)) for a in arrays))

    def renewed(self, labels: np.ndarray, wanted: np.ndarray) -> "Pairs":
        """Without the wrong labels that are out of use, and with each row's `wanted` ones."""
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


def room_for(size: int, least: int = 1024) -> int:
    """A power of four, so that a growing array compiles only a few times."""
    return max(least, 4 ** -(-int(size).bit_length() // 2))


class Corrector:
    """Sweeps over the pairs of the rows of `X`."""

    def __init__(self, X: Any, squares: np.ndarray, num_labels: int, settings: Settings) -> None:
        self.X, self.squares, self.num_labels, self.settings = X, squares, num_labels, settings
        self.rows = lines_of(X) if engine_takes() else None

    def __call__(self, pairs: Pairs, goal: Any, step: int) -> tuple[Pairs, np.ndarray, Any]:
        """Sweep until the gap in the pairs is below `goal`. Also gives their scores, and `W`."""
        X, size, width = self.X, pairs.labels.size, room_for(np.diff(pairs.starts).max(), 64)
        room, shape = room_for(size + width), (X.shape[1], self.num_labels)
        entries = room_for(np.diff(pairs.starts) @ np.diff(X.indptr).astype(np.int64))
        if min(entries, entries if self.rows is None else math.prod(shape)) >= 2**31:
            raise ValueError("The active labels need 2**30 or more entries. Use ppd_sparse.")
        padded = pairs.padded(room)
        seed = np.uint32((int(self.settings.seed) + _MAX_SWEEPS * step) % 2**32)
        arguments = (
            padded,
            self.squares,
            self.settings._replace(seed=seed),
            np.asarray(goal, X.dtype),
        )
        if self.rows is not None:
            found = _on_engine(self.rows, *arguments, min(entries, math.prod(shape)), shape[1])
            alpha, scores, weights, labels, starts = map(np.asarray, found)
            W = scipy.sparse.csr_array((weights[: starts[-1]], labels[: starts[-1]], starts), shape)
        else:
            lines = X[pairs.rows()]
            lines.resize(room, X.shape[1])
            found = _in_jax(lines_of(lines, entries), *arguments, (width, longest_row(X)), shape[1])
            alpha, scores, *triplets, used = jax.device_get(found)
            features, labels, weights = (a[:used][triplets[2][:used] != 0] for a in triplets)
            W = scipy.sparse.csr_array((weights, (features, labels)), shape)
        return pairs._replace(alpha=alpha[:size]), scores[:size], W


@partial(jax.jit, static_argnums=(5, 6))
def _on_engine(
    rows: Compressed,
    pairs: Pairs,
    squares: Array,
    settings: Settings,
    goal: Array,
    room: int,
    num_labels: int,
) -> tuple[Array, ...]:
    """The new `alpha`, the scores of the pairs, and the three arrays of `W` by feature."""
    shapes = (room, rows.dtype), (room, np.int32), (rows.length + 1, np.int32)
    like = pairs.alpha, pairs.alpha, *(jax.ShapeDtypeStruct((n,), kind) for n, kind in shapes)
    numbers = num_labels, settings.l1, settings.C, goal, settings.seed, _MAX_SWEEPS
    return _engine.call("correct_pairs", like, rows.for_kernel(), squares, pairs, numbers)


@partial(jax.jit, static_argnums=(5, 6))
def _in_jax(
    lines: Compressed,
    pairs: Pairs,
    squares: Array,
    settings: Settings,
    goal: Array,
    window: tuple[int, int],
    num_labels: int,
) -> tuple[Array, ...]:
    """`window` bounds the pairs of a row, and the entries of each."""
    blank = jnp.zeros(min(lines.values.size, lines.length * num_labels), jnp.int32)
    slots, features, labels, used = _number_slots(lines, pairs, blank)
    lines = lines._replace(indices=slots, length=blank.size)
    problem = _Restricted(lines, pairs, squares, settings, goal, *window)
    alpha, sums = _descend(problem, lines.matvec(pairs.alpha))
    weights = soft_threshold(sums, settings.l1)
    return alpha, lines.rmatvec(weights), features, labels, weights, used


def _number_slots(
    lines: Compressed, pairs: Pairs, blank: Array
) -> tuple[Array, Array, Array, Array]:
    """Number the weights that the pairs reach. Gives each entry's, their places, and the count."""
    entries = lax.iota(lines.starts.dtype, lines.values.size)
    keys = entries >= lines.starts[-1], pairs.labels[lines.entry_lines()], lines.indices
    spare, labels, features, order = lax.sort((*keys, entries), num_keys=3)
    new = ((labels != jnp.roll(labels, 1)) | (features != jnp.roll(features, 1))).at[0].set(True)
    slots = jnp.cumsum(new & ~spare, dtype=jnp.int32) - 1
    places = blank.at[jnp.where(spare, blank.size, slots)]
    numbered = jnp.zeros_like(lines.indices).at[order].set(jnp.maximum(slots, 0).astype(jnp.uint32))
    features, labels = (places.set(a.astype(jnp.int32), mode="drop") for a in (features, labels))
    return numbered, features, labels, slots[-1] + 1


class _Restricted(Struct):
    """Line `k` is the row of pair `k`, with the numbers of its weights for indices."""

    lines: Compressed
    pairs: Pairs
    squares: Array
    settings: Settings
    goal: Array
    max_pairs: int = static()
    max_entries: int = static()


def _descend(problem: _Restricted, sums: Array) -> tuple[Array, Array]:
    pairs, settings, squares = problem.pairs, problem.settings, problem.squares

    def visit(carry: tuple[Array, ...], i: Array) -> tuple[tuple[Array, ...], None]:
        all_alpha, sums, gap = carry
        places = pairs.starts[i] + jnp.arange(problem.max_pairs, dtype=jnp.int32)
        own, true = places < pairs.starts[i + 1], pairs.positive[places]
        slots, values = jax.vmap(lambda k: problem.lines.window(k, problem.max_entries))(places)
        scores = jnp.sum(values * soft_threshold(sums[slots], settings.l1), axis=1)
        positive, negative, alpha = own & true, own & ~true, jnp.where(own, all_alpha[places], 0)
        # An empty row has no curvature, and any long step takes it to its bound.
        curvature = jnp.maximum(squares[i], 1e-12 / settings.C)
        slopes = scores - true.astype(scores.dtype)
        best = balanced(alpha - slopes / curvature, positive, negative, settings.C)
        worst_true = jnp.min(scores, where=positive, initial=jnp.inf)
        best_wrong = jnp.max(scores, where=negative, initial=-jnp.inf)
        gap += settings.C * jnp.maximum(1 + best_wrong - worst_true, 0) + inner(alpha, slopes)
        all_alpha = all_alpha.at[jnp.where(own, places, all_alpha.size)].set(best, mode="drop")
        return (all_alpha, sums.at[slots].add(by_rows(best - alpha, values)), gap), None

    def sweep(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        number, alpha, sums, gap = carry
        order = jnp.argsort(random_bits(settings.seed + number, squares.size))
        start: tuple[Array, ...] = alpha, sums, jnp.zeros_like(gap)
        return number + 1, *scan(visit, start, order)[0]

    def running(carry: tuple[Array, ...]) -> Array:
        return (carry[0] < 2) | ((carry[3] > problem.goal) & (carry[0] < _MAX_SWEEPS))

    first: tuple[Array, ...] = jnp.uint32(0), pairs.alpha, sums, problem.goal
    _, alpha, sums, _ = while_loop(running, sweep, first)
    return alpha, sums
