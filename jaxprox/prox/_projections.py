"""Projections of a whole array onto a ball or a simplex."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxprox._base import as_floats, nonnegative
from jaxprox.prox._common import as_real_floats, as_threshold, in_units, quotient, scaled
from jaxprox.prox._level import water_level
from jaxprox.prox._partition import Along, Partition


def slices(x: Array, axis: Any) -> Partition:
    """Those along `axis`, or for None the whole of `x`."""
    return Partition.of(x, Along(tuple(range(x.ndim))) if axis is None else Along.of(axis))


def simplex(x: ArrayLike, total: ArrayLike = 1.0, *, axis: Any = None) -> Array:
    """`max(x − τ, 0)`: the projection onto `x ≥ 0, Σ x = total`.

    An entry of `-inf` is masked, and becomes zero. With `axis`, the sum runs along it.

    >>> simplex([1.0, 0.5, -1.0]).tolist()
    [0.75, 0.25, 0.0]

    Reference: Condat, "Fast Projection onto the Simplex and the l1 Ball".
    """
    x = as_real_floats(x, "A simplex needs")
    nonnegative(total, "total")
    total = as_threshold(total, x, "total")
    partition = slices(x, axis)
    return _onto_simplex(x, partition.per_group(total.squeeze(), "total"), partition)


@jax.jit
def _onto_simplex(x: Array, total: Array, partition: Partition) -> Array:
    base, rest, above = water_level(x, total, partition)
    heights = (x - base) - rest
    return jnp.where(above & ~(heights < 0), heights, 0)


def l1_ball(x: ArrayLike, radius: ArrayLike = 1.0, *, axis: Any = None) -> Array:
    """The projection onto `Σ |x_j| ≤ radius`: soft thresholding by just enough.

    >>> l1_ball([1.0, -0.5, 0.1]).tolist()
    [0.75, -0.25, 0.0]

    Reference: Condat, "Fast Projection onto the Simplex and the l1 Ball".
    """
    x = as_floats(x)
    radius = as_threshold(radius, x, "radius")
    inside = (partition := slices(x, axis)).sum(jnp.abs(x)) <= radius
    sizes = _onto_simplex(jnp.abs(x), jnp.where(inside, 0, radius), partition)
    return jnp.where(partition.spread(inside, x), x, scaled(jnp.sign(x), sizes))


def l2_ball(x: ArrayLike, radius: ArrayLike = 1.0, *, axis: Any = None) -> Array:
    """`x · min(1, radius / ‖x‖₂)`: the projection onto `‖x‖₂ ≤ radius`.

    >>> l2_ball([6.0, 8.0], 5.0).tolist()
    [3.0, 4.0]

    Reference: Parikh and Boyd, "Proximal Algorithms".
    """
    x = as_floats(x)
    radius = as_threshold(radius, x, "radius")
    norm = (partition := slices(x, axis)).norms(x)
    inside = norm <= radius
    radius, norm = jnp.where(inside, 1, radius), jnp.where(inside, 1, norm)
    factor = quotient(radius, norm)
    underflows = factor < jnp.finfo(norm.dtype).tiny
    direction = in_units(x, partition.spread(jnp.where(underflows, norm, 1), x))
    return scaled(direction, partition.spread(jnp.where(underflows, radius, factor), x))
