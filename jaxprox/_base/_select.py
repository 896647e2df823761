"""Choosing coordinates by masks, whose shapes stay static."""

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._base._control import while_loop


def count(mask: Array) -> Array:
    return jnp.sum(mask, dtype=jnp.int32)


def largest(scores: Array, number: Array) -> Array:
    """A mask of about the `number` largest positive scores. Ties are kept together.

    It may fall short by a sixteenth, and goes over only for ties. `number` may be traced.
    """
    # Positive floats are ordered like their bits, so bisection takes at most 31 rounds.
    single = jnp.maximum(scores.astype(jnp.float32), jnp.finfo(jnp.float32).tiny)
    ranks = jnp.where(scores > 0, lax.bitcast_convert_type(single, jnp.int32), 0)

    def undecided(carry: tuple[Array, Array, Array]) -> Array:
        low, high, above_low = carry
        return (above_low > number) & (high - low > 1)

    def bisect(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, above_low = carry
        middle = low + (high - low) // 2
        above = count(ranks > middle)
        enough = above >= number - number // 16
        return (
            jnp.where(enough, middle, low),
            jnp.where(enough, high, middle),
            jnp.where(enough, above, above_low),
        )

    low = while_loop(undecided, bisect, (jnp.int32(0), ranks.max(), count(ranks > 0)))[0]
    return ranks > low
