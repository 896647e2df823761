"""Operators that tie neighbours together: in size for SLOPE, in place for total variation."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxprox._base import Flag, as_floats, as_reals, inspectable, require
from jaxprox.prox._chain import decreasing_pieces, fused_jumps, piece_means
from jaxprox.prox._common import as_threshold, overflow_unit, scaled


def slope(x: ArrayLike, t: ArrayLike) -> Array:
    """The prox of the sorted l1 norm, `Σ_k t_k |x|_(k)`, where `|x|_(1)` is the largest size.

    Args:
        t: One threshold per entry, from the largest down.

    >>> slope([4.0, -4.5, 0.5], [2.0, 1.0, 1.0]).tolist()
    [2.75, -2.75, 0.0]

    Reference: Bogdan, van den Berg, Sabatti, Su and Candès, "SLOPE: Adaptive Variable Selection
    via Convex Optimization".
    """
    x = as_floats(x)
    non_increasing(as_reals(t, "t"), "t")
    return _sorted_l1(x, per_rank(as_threshold(t, x), x, "t"))


@jax.jit
def _sorted_l1(x: Array, t: Array) -> Array:
    if x.size == 0:
        return x
    sizes = jnp.abs(x).ravel()
    order = jnp.argsort(-sizes)
    unit = overflow_unit(sizes)
    excess = (sizes[order] - t) / unit
    means = unit * piece_means(excess, decreasing_pieces(lax.stop_gradient(excess)))
    means = jnp.where(means <= 0, 0, means)
    shrunk = jnp.zeros_like(means).at[order].set(means, unique_indices=True)
    return scaled(jnp.sign(x), shrunk.reshape(x.shape))


def non_increasing(values: Any, name: str) -> Flag:
    flat = inspectable(values)[1].ravel()
    return require(~(flat[1:] > flat[:-1]), f"{name} must not increase. Put the largest first.")


def per_rank(values: Array, x: Array, name: str) -> Array:
    if values.shape not in ((), (x.size,)):
        raise ValueError(f"{name} has shape {values.shape} but x has {x.size} entries.")
    return jnp.broadcast_to(values, (x.size,))


def total_variation(x: ArrayLike, t: ArrayLike) -> Array:
    """The prox of `Σ_k t_k |x[k + 1] − x[k]|`, exactly. The engine takes linear time.

    Args:
        x: A vector, or an array with one signal per column.
        t: A number, or one per pair of neighbours. `inf` makes a pair equal.

    >>> total_variation([0.0, 1.0, 5.0, 5.0], 1.0).tolist()
    [1.0, 1.0, 4.5, 4.5]

    Reference: Johnson, "A Dynamic Programming Algorithm for the Fused Lasso and L0-Segmentation".
    """
    x = as_floats(x)
    t = per_pair(as_threshold(t, x), x, "t")
    if x.ndim == 1:
        return _denoise(x, t)
    return jax.vmap(_denoise, (1, None), 1)(x.reshape(len(x), -1), t).reshape(x.shape)


@jax.jit
def _denoise(x: Array, t: Array) -> Array:
    t = jnp.pad(t, (0, 1))
    unit = overflow_unit(x)
    x, t = x / unit, t / unit
    jumps = fused_jumps(*lax.stop_gradient((x, t)))
    duals = jumps * jnp.where(jumps == 0, 0, t)
    starts = jnp.roll((jumps != 0) | (t == 0), 1)
    # Average `x` separately, since the duals at the two ends of a piece may be huge and cancel.
    return unit * (piece_means(x, starts) + piece_means(duals - jnp.roll(duals, 1), starts))


def per_pair(values: Array, x: Array, name: str) -> Array:
    if jnp.iscomplexobj(x) or x.ndim == 0 or len(x) == 0:
        raise TypeError("Total variation needs a real x with at least one row.")
    if values.shape not in ((), (len(x) - 1,)):
        raise ValueError(
            f"{name} has shape {values.shape} but x has {len(x) - 1} pairs of neighbours."
        )
    return jnp.broadcast_to(values, (len(x) - 1,))
