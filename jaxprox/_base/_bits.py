"""Repeatable random bits that cost nothing to compile."""

from typing import Any

import jax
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


def fingerprint(tree: Any) -> Array:
    """A checksum of all arrays, to single precision. Integer sums do not depend on their order."""
    found = jnp.uint32(0)
    for leaf in map(jnp.asarray, jax.tree.leaves(lax.stop_gradient(tree))):
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        for part in (leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else (leaf,):
            if jnp.issubdtype(part.dtype, jnp.floating):
                part = lax.bitcast_convert_type(part.astype(jnp.float32), jnp.uint32)
            bits = part.astype(jnp.uint32)
            for axis in range(bits.ndim):
                bits = bits * jnp.uint32(0x9E3779B1) + lax.broadcasted_iota(
                    jnp.uint32, bits.shape, axis
                )
            found = scramble(found + scramble(bits).sum(dtype=jnp.uint32))
    return found
