"""Repeatable random bits that cost nothing to compile."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_KEYS = 0, 0, 0x1BD11BDA


def default_bits(size: int) -> np.ndarray | None:
    """`jax.random.bits(jax.random.key(0), (size,), uint32)`; None if JAX's generator is another.

    It is written in NumPy, since compiling it takes longer than many fits.

    Reference: Salmon, Moraes, Dror and Shaw, "Parallel Random Numbers: As Easy as 1, 2, 3".
    """
    usual = jax.default_prng_impl.value == "threefry2x32" and jax.threefry_partitionable.value
    if not usual or getattr(jax.config, "jax_random_seed_offset", False):
        return None
    high, low = np.zeros(size, np.uint32), np.arange(size, dtype=np.uint32)
    for turn in range(1, 6):
        for bits in _ROTATIONS[(turn - 1) % 2]:
            high += low
            low[:] = ((low << bits) | (low >> (32 - bits))) ^ high
        high += _KEYS[turn % 3]
        low += _KEYS[(turn + 1) % 3] + turn
    return high ^ low


def scramble(bits: Array) -> Array:
    """A hash of 32-bit integers."""
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 16)) * jnp.uint32(multiplier)
    return bits ^ (bits >> 16)


def random_bits(seed: Array, size: int) -> Array:
    return scramble(jnp.arange(size, dtype=jnp.uint32) + scramble(seed))
