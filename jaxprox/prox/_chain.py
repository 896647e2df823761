"""Where neighbours in a sequence merge, for two problems whose solutions are piecewise constant.

Both give only the pieces. Callers average over those, so that derivatives never pass through the
loops. The engine takes linear time, and the JAX form about the square of its logarithm in steps.
"""

import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxprox._base import fori_loop, while_loop
from jaxprox._engine import kernel
from jaxprox.prox._common import widened
from jaxprox.prox._segments import segment_sum


@kernel("piece_means")
def piece_means(values: Array, starts: Array) -> Array:
    """At each entry, the mean of its piece. `starts` is True where one begins."""
    labels = jnp.cumsum(starts, dtype=jnp.int32) - 1
    order = jnp.arange(values.size, dtype=jnp.int32)
    sums = segment_sum(widened(values), labels, values.size, order=order)
    sizes = segment_sum(jnp.ones_like(labels), labels, values.size)
    return (sums / jnp.maximum(sizes, 1).astype(sums.dtype))[labels].astype(values.dtype)


@kernel("pooled_starts")
def decreasing_pieces(values: Array) -> Array:
    """Where the pieces of the closest non-increasing sequence start."""
    jumps = _jumps(values, jnp.full_like(values, jnp.inf), jnp.zeros_like(values))
    return jnp.roll(jumps != 0, 1).at[0].set(True)


@kernel("fused_jumps")
def fused_jumps(values: Array, t: Array) -> Array:
    """The signs of the jumps in the minimiser of `½‖v − values‖² + Σ t_k |v[k + 1] − v[k]|`.

    `t` ends with a zero.
    """
    return _jumps(values, t, t)


def _jumps(values: Array, rise: Array, fall: Array) -> Array:
    """The signs of the jumps, where a unit upward costs `rise` and one downward costs `fall`.

    Each round splits every piece into the parts of the solution that lie above and below the
    piece's mean, as a round of quicksort would.

    Reference: Hochbaum, "An Efficient Algorithm for Image Segmentation, Markov Random Fields and
    Related Problems".
    """
    places = jnp.arange(values.size, dtype=jnp.int32)

    def split(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        jumps = carry[0]
        joined = (jumps == 0) & (places < values.size - 1)
        duals = jnp.where(jumps > 0, rise, jnp.where(jumps < 0, -fall, 0))
        low, high = jnp.where(joined, -rise, 0), jnp.where(joined, fall, 0)
        # Centred twice, since in a long piece the rounding of the first mean can outweigh a jump.
        starts = jnp.roll(~joined, 1)
        excess = (values - piece_means(values, starts)) + (duals - jnp.roll(duals, 1))
        excess -= piece_means(excess, starts)
        # A minimum cut by dynamic programming: what each prefix gains if it ends above the mean.
        gains = excess + jnp.roll(_clipped_sums(excess, low, high), 1)
        decided = (gains > high) | (gains <= low) | ~joined
        nearest = lax.cummin(jnp.where(decided, places, values.size), reverse=True)
        above = (gains > high)[nearest].astype(values.dtype)
        found = jnp.where(joined, jnp.roll(above, -1) - above, 0)
        return jumps + found, jnp.any(found != 0)

    return while_loop(lambda at: at[1], split, (jnp.zeros_like(values), jnp.bool_(True)))[0]


def _clipped_sums(terms: Array, low: Array, high: Array) -> Array:
    """`s_k = clip(s_(k−1) + terms_k, low_k, high_k)` from zero, by a Hillis-Steele scan."""

    def double(turn: Array, maps: tuple[Array, ...]) -> tuple[Array, ...]:
        total, low, high = maps
        inside = jnp.arange(terms.size, dtype=turn.dtype) >= 1 << turn
        earlier = [jnp.roll(part, 1 << turn) for part in maps]
        both = total + earlier[0], *(jnp.clip(edge + total, low, high) for edge in earlier[1:])
        return optax.tree.where(inside, both, maps)

    start: tuple[Array, ...] = terms, low, high
    return jnp.clip(*fori_loop(jnp.int32(0), jnp.int32(terms.size.bit_length()), double, start))
