"""Loss decomposition by greedy message passing.

Reference: Yan, "Sublinear-Time Learning and Inference for High-Dimensional Models", (3.48) and
Algorithm 11.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._base import fori_loop

_SIGNIFICANT = 1e-6  # a class with a smaller gradient in every block gets no messages


def decomposed(loss: Callable[..., Array], rounds: int, parts: Array, *masks: Array) -> Array:
    """`Σ_j loss(B (z_j + λ_j)) / B` for one row, whose `B` blocks have the scores `parts`.

    The messages `λ` sum to zero over the blocks. The optimal ones give each block the whole scores.
    """
    blocks, whole, parts = len(parts), parts.sum(axis=0, keepdims=True), lax.stop_gradient(parts)
    best = lax.stop_gradient(whole) / blocks - parts

    def losses(beliefs: Array) -> Array:
        return jax.vmap(lambda scores: loss(scores, *masks))(beliefs)

    def pass_messages(turn: Array, messages: Array) -> Array:
        gradients = jax.grad(lambda beliefs: losses(beliefs).sum())(blocks * (parts + messages))
        active = jnp.any(jnp.abs(gradients) > _SIGNIFICANT, axis=0, keepdims=True)
        step = 2 / (jnp.asarray(turn, parts.dtype) + 2)
        return lax.stop_gradient(jnp.where(active, messages + step * (best - messages), messages))

    messages = fori_loop(0, rounds, pass_messages, jnp.zeros_like(parts))
    return losses(whole + blocks * (messages - best)).mean()
