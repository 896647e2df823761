"""Projections of a whole array onto a ball or a simplex."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxprox._base import as_floats, nonnegative
from jaxprox.prox._common import as_threshold, scaled
from jaxprox.prox._level import excess_over_level
from jaxprox.prox._partition import Partition

_ONE_ROW = Partition(None, 1)


def simplex(x: ArrayLike, total: ArrayLike = 1.0) -> Array:
    """`max(x − τ, 0)`: the projection onto `x ≥ 0, Σ x = total`.

    >>> simplex([1.0, 0.5, -1.0]).tolist()
    [0.75, 0.25, 0.0]

    Reference: Condat, "Fast Projection onto the Simplex and the l1 Ball".
    """
    x = as_floats(x)
    if jnp.iscomplexobj(x):
        raise TypeError("A simplex needs a real x.")
    nonnegative(total, "total")
    total = as_threshold(total, x, "total")
    return excess_over_level(x.reshape(1, -1), total.reshape(1), _ONE_ROW).reshape(x.shape)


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
    norm = _ONE_ROW.norms(x.reshape(1, -1))[0]
    inside = norm <= radius
    return scaled(x, jnp.where(inside, 1, radius) / jnp.where(inside, 1, norm))
