"""The dual of the separation ranking loss, restricted to some pairs of a row and a label."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxprox._control import fori_loop, while_loop
from jaxprox.linalg._compressed import Compressed, combine_lines, dot_lines
from jaxprox.linalg._kernel import cut, kernel, read, summed, write
from jaxprox.linalg._order import Order
from jaxprox.linalg._rows import lines_of
from jaxprox.models.extreme._inputs import Settings
from jaxprox.prox._bi_simplex import balanced
from jaxprox.prox._elementwise import soft_threshold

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


def correct(
    X: Any,
    squares: np.ndarray,
    pairs: Pairs,
    num_labels: int,
    settings: Settings,
    goal: Any,
    step: int,
) -> tuple[Pairs, np.ndarray, Any]:
    """Sweep until the gap within the pairs is below `goal`. Also gives their scores, and `W`."""
    size, width = pairs.labels.size, room_for(np.diff(pairs.starts).max(), 64)
    room = room_for(size + width)
    lines = X[pairs.rows()]
    lines.resize(room, X.shape[1])
    if room_for(lines.nnz) >= 2**31:
        raise ValueError("The active labels need 2**30 or more entries. Use ppd_sparse.")
    by_label = np.argsort(pairs.labels, kind="stable")
    labels, positive, alpha, by_label = (
        np.pad(array, (0, room - size))
        for array in (pairs.labels.astype(np.int32), *pairs[2:], by_label.astype(np.int32))
    )
    padded = Pairs(pairs.starts.astype(np.int32), labels, positive, alpha)
    seed = np.uint32((int(settings.seed) + _MAX_SWEEPS * step) % 2**32)
    arguments = padded, by_label, squares, settings._replace(seed=seed), np.asarray(goal, X.dtype)
    alpha, scores, *triplets, used = jax.device_get(
        _correct(lines_of(lines, room_for(lines.nnz)), *arguments, width, num_labels)
    )
    features, labels, weights = (array[:used][triplets[2][:used] != 0] for array in triplets)
    W = scipy.sparse.csr_array((weights, (features, labels)), (X.shape[1], num_labels))
    return pairs._replace(alpha=alpha[:size]), scores[:size], W


@partial(jax.jit, static_argnums=(6, 7))
def _correct(
    lines: Compressed,
    pairs: Pairs,
    by_label: Array,
    squares: Array,
    settings: Settings,
    goal: Array,
    width: int,
    num_labels: int,
) -> tuple[Array, ...]:
    size, room = pairs.starts[-1], min(lines.values.size, lines.length * num_labels)
    slots, features, labels, used = _number_slots(
        lines, pairs, by_label, jnp.zeros(room, jnp.int32)
    )
    lines = lines._replace(indices=slots, length=room)
    sums = combine_lines(lines, pairs.alpha, None, size)
    blank = jnp.zeros(width, sums.dtype)
    alpha, sums = _descend(lines, pairs, squares, settings, goal, sums, blank)
    weights = soft_threshold(sums, settings.l1)
    return alpha, dot_lines(lines, weights, None, size), features, labels, weights, used


@kernel
def _number_slots(
    lines: Compressed, pairs: Pairs, by_label: Array, blank: Array
) -> tuple[Array, Array, Array, Array]:
    """Number the weights that the pairs reach. Gives each entry's, their places, and the count."""

    def visit_pair(position: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        pair = read(by_label, position)
        label, (previous, first, *rest) = read(pairs.labels, pair), carry
        first = jnp.where(label == previous, first, rest[-1])

        def known_slot(latest: Array, entry: Array) -> Array:
            return read(latest, read(lines.indices, entry))

        def visit(entry: Array, at: tuple[Array, ...]) -> tuple[Array, ...]:
            known, latest, slots, features, labels, used = at
            feature, new = read(lines.indices, entry), known < first
            slot = jnp.where(new, used, known)
            latest, slots = write(latest, feature, slot), write(slots, entry, slot)
            features, labels = write(features, slot, feature), write(labels, slot, label)
            return (
                known_slot(latest, entry + 1),
                latest,
                slots,
                features,
                labels,
                used + new.astype(used.dtype),
            )

        start, stop = lines.span(pair)
        return label, first, *fori_loop(start, stop, visit, (known_slot(rest[0], start), *rest))[1:]

    zero, latest = jnp.int32(0), jnp.full(lines.length, -1, jnp.int32)
    start = zero - 1, zero, latest, jnp.zeros_like(lines.indices), blank, blank, zero
    return fori_loop(zero, pairs.starts[-1], visit_pair, start)[3:]  # type: ignore[return-value]


@kernel
def _descend(
    lines: Compressed,
    pairs: Pairs,
    squares: Array,
    settings: Settings,
    goal: Array,
    sums: Array,
    blank: Array,
) -> tuple[Array, Array]:
    zero, width, shrink = jnp.int32(0), blank.size, partial(soft_threshold, t=settings.l1)

    def visit(old: Array, i: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        new, sums, gap = carry
        first = read(pairs.starts, i)
        size = read(pairs.starts, i + 1) - first
        scores = fori_loop(
            zero, size, lambda k, at: write(at, k, lines.dot(first + k, sums, shrink)), blank
        )
        own, true = (
            jnp.arange(width, dtype=size.dtype) < size,
            cut(pairs.positive, (first,), (width,)),
        )
        positive, negative = own & true, own & ~true
        alpha = jnp.where(own, cut(old, (first,), (width,)), 0)
        # An empty row has no curvature, and any long step takes it to its bound.
        curvature = jnp.maximum(read(squares, i), 1e-12 / settings.C)
        slopes = scores - true.astype(scores.dtype)
        best = balanced(alpha - slopes / curvature, positive, negative, settings.C)
        change = best - alpha

        def move(k: Array, at: tuple[Array, Array]) -> tuple[Array, Array]:
            return write(at[0], first + k, read(best, k)), lines.add(
                first + k, read(change, k), at[1]
            )

        worst_true = read(scores, jnp.argmin(jnp.where(positive, scores, jnp.inf)))
        wrong = jnp.where(negative, scores, -jnp.inf)
        loss = settings.C * jnp.maximum(1 + read(wrong, jnp.argmax(wrong)) - worst_true, 0)
        gap += loss + summed(alpha * slopes)
        return *fori_loop(zero, size, move, (new, sums)), gap

    def sweep(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        number, alpha, sums, _ = carry
        order = Order(None, jnp.int32(squares.size), settings.seed)
        start = jnp.zeros_like(alpha), sums, jnp.zeros_like(goal)
        return number + 1, *order.loop(number, partial(visit, alpha), start)

    def running(carry: tuple[Array, ...]) -> Array:
        return (carry[0] < 2) | ((carry[3] > goal) & (carry[0] < _MAX_SWEEPS))

    return while_loop(running, sweep, (zero, pairs.alpha, sums, goal))[1:3]  # type: ignore[return-value]
