"""Choosing coordinates by a mask, whose shape stays static."""

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._base import count, fori_loop
from jaxprox._engine import kernel


@kernel("largest")
def largest(scores: Array, number: Array) -> Array:
    """A mask of the `number` largest positive scores, and of any that tie with the last of them."""
    # Positive floats are ordered like their bits, so the threshold is found one bit at a time.
    single = jnp.maximum(scores.astype(jnp.float32), jnp.finfo(jnp.float32).tiny)
    ranks = jnp.where(scores > 0, lax.bitcast_convert_type(single, jnp.int32), -1)

    def raised(bit: Array, least: Array) -> Array:
        higher = least | (jnp.int32(2**30) >> bit.astype(jnp.int32))
        return jnp.where(count(ranks >= higher) >= number, higher, least)

    return ranks >= fori_loop(0, 31, raised, jnp.int32(0))
