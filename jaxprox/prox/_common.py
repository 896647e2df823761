"""Pieces that the operators share."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._base import as_floats, as_reals, float_dtype, nonnegative, plus


def as_real_floats(x: Any, who_needs: str) -> Array:
    if jnp.iscomplexobj(x := as_floats(x)):
        raise TypeError(f"{who_needs} a real x.")
    return x


def as_threshold(t: Any, x: Array, name: str = "t") -> Array:
    """`t`, checked if it is concrete, in the real type of `x`."""
    t = as_reals(t, name)
    nonnegative(t, name, finite=False)
    return jnp.asarray(t, jnp.finfo(x.dtype).dtype)


def of_one_rank(*arrays: Array) -> list[Array]:
    """The arrays with the leading axes that broadcasting them together would add."""
    rank = max(array.ndim for array in arrays)
    return [lax.broadcast_to_rank(array, rank) if array.ndim else array for array in arrays]


def scaled(x: Array, factor: Array) -> Array:
    """`x`, which may be complex, times a real factor."""
    return x * factor.astype(x.dtype)


def in_units(x: Array, unit: Array) -> Array:
    """`x`, which may be complex, over a real unit."""
    return x / unit.astype(x.dtype)


def weighted(scale: Array, weights: Array) -> Array:
    """`scale · weights`, where an infinite weight stays infinite and a zero one stays zero."""
    scale, weights = of_one_rank(scale, weights)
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
    largest = jnp.where((largest > 0) & jnp.isfinite(largest), largest, 0.5)
    # From a table, since `ldexp` and `frexp` reinterpret bits, which a TPU cannot do in float64.
    limit = jnp.finfo(largest.dtype).maxexp - 3
    powers = jnp.asarray(2.0 ** np.arange(-limit, limit + 1), largest.dtype)
    nearest = jnp.round(jnp.log2(largest)).astype(jnp.int32).clip(-limit, limit - 1) + limit
    return powers[plus(nearest, largest >= powers[nearest])]


def coarse_unit(sizes: Array) -> Array:
    """For each size a power of two, mostly 1, in whose units its square stays well in range."""
    edge = 2.0 ** (jnp.finfo(sizes.dtype).maxexp // 3)
    small = jnp.where((sizes > 0) & (sizes < 1 / edge), edge**-2, jnp.ones_like(sizes))
    return jnp.where(sizes > edge, edge**2, small)


def overflow_unit(x: Array) -> Array:
    """A power of two, mostly 1, in units of which the sum of `x` cannot overflow."""
    largest = lax.stop_gradient(jnp.max(jnp.abs(x), initial=0))
    bits = min(x.size.bit_length() + 4, jnp.finfo(largest.dtype).maxexp // 2)
    crowded = largest > float(jnp.finfo(largest.dtype).max) / 2**bits
    return jnp.where(crowded, 2.0**bits, jnp.ones_like(largest))


def widened(x: Array) -> Array:
    """`x` in at least single precision."""
    return x.astype(float_dtype(x.dtype))


@jax.custom_jvp
def quotient(top: Array, bottom: Array) -> Array:
    """`top / bottom`, whose derivative does not square `bottom` as JAX's own does."""
    return top / bottom


@quotient.defjvp
def _quotient_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    value = quotient(*primals)
    return value, (tangents[0] - value * tangents[1]) / primals[1]


def shrink_factor(norm: Array, t: Array) -> Array:
    """`max(1 − t / norm, 0)`, with finite derivatives everywhere; 1 where `t` is zero."""
    vanishes = norm <= t
    factor = 1 - quotient(jnp.where(vanishes, 0, t), jnp.where(vanishes, 1, norm))
    return jnp.where(vanishes & (t > 0), 0, factor)
