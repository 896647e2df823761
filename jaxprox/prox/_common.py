"""Pieces that the operators share."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._checks import as_reals, nonnegative


def as_threshold(t: Any, x: Array, name: str = "t") -> Array:
    """`t`, checked if it is concrete, in the real type of `x`."""
    t = as_reals(t, name)
    nonnegative(t, name, finite=False)
    return jnp.asarray(t, jnp.finfo(x.dtype).dtype)


def weighted(scale: Array, weights: Array) -> Array:
    """`scale · weights`, where an infinite weight stays infinite and a zero one stays zero."""
    fixed = jnp.isinf(weights) | ((weights == 0) & jnp.isinf(scale))
    return jnp.where(fixed, weights, jnp.where(fixed, 0, scale) * jnp.where(fixed, 0, weights))


def squared_modulus(x: Array) -> Array:
    return x.real**2 + x.imag**2 if jnp.iscomplexobj(x) else x * x


def safe_sqrt(squares: Array) -> Array:
    """A square root whose derivative at zero is zero."""
    zero = squares == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, squares)))


def unit_of(x: Array) -> Array:
    """A power of two near the largest entry. Dividing by it is exact and keeps squares finite."""
    largest = lax.stop_gradient(jnp.max(jnp.abs(x), initial=0))
    limit = jnp.finfo(largest.dtype).maxexp - 3
    return jnp.ldexp(jnp.ones_like(largest), jnp.clip(jnp.frexp(largest)[1], -limit, limit))


def shrink_factor(norm: Array, t: Array) -> Array:
    """`max(1 − t / norm, 0)`, with finite derivatives everywhere; 1 where `t` is zero."""
    vanishes = norm <= t
    factor = 1 - jnp.where(vanishes, 0, t) / jnp.where(vanishes, 1, norm)
    return jnp.where(vanishes & (t > 0), 0, factor)
