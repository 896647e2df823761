"""Picking labels."""

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._engine import call, kernel


def top_k(scores: Array, k: int) -> tuple[Array, Array]:
    """The `k` largest entries of a vector, from the top down, and their places."""
    chosen = _best_places(lax.stop_gradient(scores), jnp.zeros(k, jnp.int32))
    return scores[chosen], chosen


@kernel(lambda scores, like: call("top_k", scores=scores, k=like.size))
def _best_places(scores: Array, like: Array) -> Array:
    return lax.top_k(scores, like.size)[1]


def distinct(indices: Array) -> Array:
    """The same indices in order, with -1 in place of each repeat."""
    ordered = jnp.sort(indices, stable=False)
    return jnp.where(jnp.diff(ordered, prepend=-1) == 0, -1, ordered)
