"""Repeatable random bits that cost nothing to compile."""

import jax.numpy as jnp
from jax import Array


def scramble(bits: Array) -> Array:
    """A hash of 32-bit integers."""
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 16)) * jnp.uint32(multiplier)
    return bits ^ (bits >> 16)


def random_bits(seed: Array, size: int) -> Array:
    return scramble(jnp.arange(size, dtype=jnp.uint32) + scramble(seed))
