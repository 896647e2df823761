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
from jaxprox._base import Struct, by_rows, inner, random_bits, scan, static, while_loop
from jaxprox.linalg import Compressed, lines_of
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

    def __call__(self, pairs: Pairs, goal: Any, step: int) -> tuple[Pairs, np.ndarray, Any]:
        """Sweep until the gap in the pairs is below `goal`. Also gives their scores, and `W`."""
        size, width = pairs.labels.size, room_for(np.diff(pairs.starts).max(), 64)
        entries = room_for(np.diff(pairs.starts) @ np.diff(self.X.indptr).astype(np.int64))
        shape = self.X.shape[1], self.num_labels
        sweep: Any
        sweep, capacity = _engine.by_form(
            on_engine=(self._on_engine, min(entries, math.prod(shape))),
            in_jax=(partial(self._in_jax, pairs.rows(), width), entries),
            warn=True,
        )
        if capacity >= 2**31:
            raise ValueError("The active labels need 2**30 or more entries. Use ppd_sparse.")
        seed = np.uint32((int(self.settings.seed) + _MAX_SWEEPS * step) % 2**32)
        limits = self.settings._replace(seed=seed), np.asarray(goal, self.X.dtype)
        alpha, scores, W = sweep(
            capacity, pairs.padded(room_for(size + width)), self.squares, *limits
        )
        return pairs._replace(alpha=alpha[:size]), scores[:size], scipy.sparse.csr_array(W, shape)

    @cached_property
    def rows(self) -> Compressed:
        return lines_of(self.X)

    def _on_engine(self, capacity: int, *given: Any) -> tuple[Any, Any, Any]:
        found = jax.tree.map(np.asarray, _on_engine(self.rows, *given, capacity, self.num_labels))
        used = found["starts"][-1]
        W = found["weights"][:used], found["labels"][:used], found["starts"]
        return found["alpha"], found["scores"], W

    def _in_jax(self, rows: Any, width: int, capacity: int, *given: Any) -> tuple[Any, Any, Any]:
        lines, window = self.X[rows], (width, longest_row(self.X))
        lines.resize(given[0].labels.size, self.X.shape[1])
        found = _in_jax(lines_of(lines, capacity), *given, window, self.num_labels)
        alpha, scores, *triplets, used = jax.device_get(found)
        features, labels, weights = (a[:used][triplets[2][:used] != 0] for a in triplets)
        return alpha, scores, (weights, (features, labels))


@partial(jax.jit, static_argnums=(5, 6))
def _on_engine(
    rows: Compressed,
    pairs: Pairs,
    squares: Array,
    settings: Settings,
    goal: Array,
    capacity: int,
    num_labels: int,
) -> dict[str, Array]:
    sizes = {"num_labels": num_labels, "max_sweeps": _MAX_SWEEPS, "capacity": capacity}
    numbers = {"l1": settings.l1, "C": settings.C, "goal": goal, "seed": settings.seed}
    return _engine.call(
        "correct_pairs", X=rows, squares=squares, **pairs._asdict() | sizes | numbers
    )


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
