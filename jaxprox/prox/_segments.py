"""Sums by label that are the same on every run and device, and accurate at any length.

A scatter-add is neither. A GPU adds in varying order, so that the copies of a sharded solve drift
apart and leave their loops at different turns. A CPU adds one term after another, which loses a
hundredth of a million terms in float32.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._base import running_sums, vary_alike
from jaxprox._engine import call, kernel
from jaxprox.prox._common import coarse_unit, safe_sqrt

SHORT = 1024  # so many terms may be added one after another in float32


@partial(jax.jit, static_argnames=("size", "short"))
def segment_sum(
    values: Array, labels: Array, size: int, *, short: bool = False, order: Array | None = None
) -> Array:
    """The sum of the rows of `values` for each label below `size`.

    Args:
        short: Whether a CPU may add each label's terms in turn, whatever their number.
        order: What sorts the labels, if it is known. Otherwise an accelerator sorts them.
    """

    def scattered() -> Array:
        return jax.ops.segment_sum(values, labels, size)

    if values.size == 0 or not jnp.issubdtype(values.dtype, jnp.inexact):
        return scattered()
    values, labels, order = vary_alike((values, labels, order))
    inputs = values, labels, order, jnp.zeros((size, 0), bool)
    if short or len(values) <= SHORT or jnp.finfo(values.dtype).bits == 64:
        return lax.platform_dependent(cpu=scattered, default=lambda: _in_order(*inputs))
    return _long_sums(*inputs) if values.ndim == 1 else _in_order(*inputs)


def segment_norms(
    x: Array, labels: Array, size: int, *, short: bool = False, order: Array | None = None
) -> Array:
    """The Euclidean norm of a real `x` for each label, each in a unit of its own."""
    units = coarse_unit(jax.ops.segment_max(jnp.abs(lax.stop_gradient(x)), labels, size))
    squares = (x / jnp.take(units, labels, axis=0, mode="clip")) ** 2
    return units * safe_sqrt(segment_sum(squares, labels, size, short=short, order=order))


def _in_order(values: Array, labels: Array, order: Array | None, segments: Array) -> Array:
    order = jnp.argsort(labels) if order is None else order
    sums, labels = running_sums(values[order], labels[order]), labels[order]
    places = jnp.arange(labels.size, dtype=jnp.int32)
    last = jax.ops.segment_max(places, labels, len(segments), indices_are_sorted=True)
    return jnp.take(sums, jnp.where(last < 0, labels.size, last), 0, mode="fill", fill_value=0)


def _on_engine(values: Array, labels: Array, order: Array | None, segments: Array) -> Array:
    return call("segment_sums", values=values, labels=labels, size=len(segments))


_long_sums = kernel(_on_engine)(_in_order)
