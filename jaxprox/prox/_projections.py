"""Projections of a whole array onto a ball or a simplex."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxprox._base import as_floats, nonnegative
from jaxprox.prox._common import as_real_floats, as_threshold, in_units, quotient, scaled
from jaxprox.prox._level import water_level
from jaxprox.prox._partition import Partition

_ONE_ROW = Partition(None, 1)


def simplex(x: ArrayLike, total: ArrayLike = 1.0) -> Array:
    """`max(x − τ, 0)`: the projection onto `x ≥ 0, Σ x = total`.

    An entry of `-inf` is masked, and becomes zero.

    >>> simplex([1.0, 0.5, -1.0]).tolist()
    [0.75, 0.25, 0.0]

    Reference: Condat, "Fast Projection onto the Simplex and the l1 Ball".
    """
    x = as_real_floats(x, "A simplex needs")
    nonnegative(total, "total")
    total = as_threshold(total, x, "total")
    return _onto_simplex(x.reshape(1, -1), total.reshape(1)).reshape(x.shape)


@jax.jit
def _onto_simplex(row: Array, total: Array) -> Array:
    base, rest, above = water_level(row, total, _ONE_ROW)
    heights = (row - base) - rest
    return jnp.where(above & ~(heights < 0), heights, 0)


def l1_ball(x: ArrayLike, radius: ArrayLike = 1.0) -> Array:
    """The projection onto `Σ |x_j| ≤ radius`: soft thresholding by just enough.

    >>> l1_ball([1.0, -0.5, 0.1]).tolist()
    [0.75, -0.25, 0.0]

    Reference: Condat, "Fast Projection onto the Simplex and the l1 Ball".
    """
    x = as_floats(x)
    radius = as_threshold(radius, x, "radius")
    inside = jnp.abs(x).sum() <= radius
    sizes = simplex(jnp.abs(x), jnp.where(inside, 0, radius))
    return jnp.where(inside, x, scaled(jnp.sign(x), sizes))


def l2_ball(x: ArrayLike, radius: ArrayLike = 1.0) -> Array:
    """`x · min(1, radius / ‖x‖₂)`: the projection onto `‖x‖₂ ≤ radius`.

    >>> l2_ball([6.0, 8.0], 5.0).tolist()
    [3.0, 4.0]

    Reference: Parikh and Boyd, "Proximal Algorithms".
    """
    x = as_floats(x)
    radius = as_threshold(radius, x, "radius")
    norm = euclidean_norm(x)
    inside = norm <= radius
    radius, norm = jnp.where(inside, 1, radius), jnp.where(inside, 1, norm)
    factor = quotient(radius, norm)
    underflows = factor < jnp.finfo(norm.dtype).tiny
    direction = in_units(x, jnp.where(underflows, norm, 1))
    return scaled(direction, jnp.where(underflows, radius, factor))


def euclidean_norm(x: Array) -> Array:
    """`‖x‖₂` over all entries, also where its square would overflow or vanish."""
    return _ONE_ROW.norms(x.reshape(1, -1))[0]
