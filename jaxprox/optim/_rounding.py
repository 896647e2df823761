"""From the next parameters to the update that `optax.apply_updates` adds, at any precision."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._base import PyTree, common_dtype
from jaxprox.penalties import Penalty

# 2³² times the fractional parts of the golden ratio and of √2, whose multiples spread evenly.
_PER_STEP, _PER_ENTRY = np.uint32(0x9E3779B9), np.uint32(0x6A09E667)
_EXPONENT_BITS = np.uint32(0x7F800000)


def updates_to(new: PyTree, old: PyTree, penalty: Penalty) -> PyTree:
    return jax.tree.map(_difference if penalty._bounding_box is None else _within, new, old)


def is_half_precision(leaf: Array) -> bool:
    return jnp.finfo(common_dtype(leaf, 1.0)).bits < 32


@jax.jit
def dithered(new: PyTree, old: PyTree, penalty: Penalty, number: Array) -> PyTree:
    """`new`, rounded without bias to the type of `old` where that is below single precision.

    Rounding to nearest would lose every step below half a unit in the last place. This is
    stochastic rounding, with thresholds from a Weyl sequence in the step `number`. It needs no
    state, and equal steps add up to within a few units. No entry is rounded out of its bounds.
    """
    inner = jax.tree.map(lambda a, b: _neighbour(a, b, 0), new, old)
    outer = jax.tree.map(lambda a, b: _neighbour(a, b, 1), new, old)
    box = penalty._bounding_box
    allowed = (inner, outer) if box is None else (box.prox(inner), box.prox(outer))

    def rounded(a: Array, b: Array, low: Array, high: Array, *nearest_allowed: Array) -> Array:
        if not is_half_precision(b):
            return a
        threshold = _thresholds(number, () if penalty._ties_entries else a.shape).astype(a.dtype)
        low_fits, high_fits = low == nearest_allowed[0], high == nearest_allowed[1]
        threshold = jnp.where(low_fits | high_fits, threshold, 0.5)
        outward = jnp.abs(a - low) > threshold * jnp.abs(high - low)
        chosen = jnp.where(jnp.where(low_fits == high_fits, outward, high_fits), high, low)
        return a + lax.stop_gradient(chosen - a)

    return jax.tree.map(rounded, new, old, inner, outer, *allowed)


def _neighbour(new: Array, old: Array, outward: int) -> Array:
    """The last number of `old`'s type from zero up to `new`, or the next one outward.

    XLA may drop a cast to that type and back, so this is arithmetic.
    """
    if not is_half_precision(old):
        return new
    kind, size = jnp.finfo(old.dtype), jnp.abs(lax.stop_gradient(new)).astype(jnp.float32)
    exponent = lax.bitcast_convert_type(size, jnp.uint32) & _EXPONENT_BITS
    spacing = lax.bitcast_convert_type(exponent, jnp.float32) * float(kind.eps)
    spacing = jnp.maximum(spacing, max(float(kind.tiny) * float(kind.eps), 2.0**-126))
    return jnp.sign(new) * ((jnp.floor(size / spacing) + outward) * spacing).astype(new.dtype)


def _thresholds(number: Array, shape: tuple[int, ...]) -> Array:
    """Numbers in [0, 1), spread evenly over the steps and over the entries."""
    index = jnp.zeros(shape, jnp.uint32)
    for axis, length in enumerate(shape):
        index = index * np.uint32(length) + lax.broadcasted_iota(jnp.uint32, shape, axis)
    bits = number.astype(jnp.uint32) * _PER_STEP + index * _PER_ENTRY
    return (bits >> 8).astype(jnp.float32) * 2.0**-24


def _difference(new: Array, old: Array) -> Array:
    # `old + (0 − old)` is exactly zero at any precision.
    return (new - jnp.asarray(old, new.dtype)).astype(common_dtype(old, 1.0))


def _within(new: Array, old: Array) -> Array:
    """A difference whose rounding does not carry `old` past `new`, which may lie on a bound."""
    change = _difference(new, old)
    if jnp.iscomplexobj(change):
        return change
    reached = (jnp.asarray(old, change.dtype) + change).astype(new.dtype)
    beyond = jnp.sign(change).astype(new.dtype) * (reached - new) > 0
    return jnp.where(beyond, change * (1 - float(jnp.finfo(change.dtype).eps)), change)
