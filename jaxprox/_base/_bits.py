"""Repeatable random bits that cost nothing to compile."""

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._base._control import vary, varying_axes


def scramble(bits: Array) -> Array:
    """A hash of 32-bit integers."""
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 16)) * jnp.uint32(multiplier)
    return bits ^ (bits >> 16)


def random_bits(seed: Array, size: int) -> Array:
    return scramble(jnp.arange(size, dtype=jnp.uint32) + scramble(seed))


def random_probe(like: Array, seed: Array | int) -> Array:
    """Random signs on sizes near 1, which vary so that equal columns do not cancel."""

    def draw(seed: Array | int) -> Array:
        bits = random_bits(jnp.uint32(seed), like.size)
        sizes = 0.75 + (bits >> 8).astype(jnp.finfo(like.dtype).dtype) / 2**25
        return jnp.where(bits & 1 == 0, sizes, -sizes)

    probe = lax.complex(draw(seed), draw(seed + 1)) if jnp.iscomplexobj(like) else draw(seed)
    return vary(probe.reshape(like.shape), varying_axes(like))
