"""What differs while a solve is traced for the members of a batch to take their steps together."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxprox._base._pytree import PyTree

# `with lockstep(True)` turns it on. Unlike a plain variable, it is in the key of `jit`'s cache.
lockstep = jax.make_user_context(False)


@custom_vmap
def anywhere(condition: Array) -> Array:
    """Whether it holds for some member. A branch on this does not copy what the members share."""
    return condition


@anywhere.def_vmap
def _anywhere_among(size: int, batched: Any, condition: Array) -> tuple[Array, bool]:
    return anywhere(condition.any()), False


@custom_vmap
def if_running(running: Array, tree: PyTree) -> PyTree:
    """`tree`, or for a finished member that of a running one.

    A finished member's steps are thrown away, but its inner loops would still keep all waiting.
    """
    return tree


@if_running.def_vmap
def _if_running_among(size: int, batched: Any, running: Array, tree: PyTree) -> tuple[Any, Any]:
    if not batched[0]:
        return if_running(running, tree), batched[1]
    numbers = lax.iota(jnp.int32, size)
    chosen = numbers == jnp.where(running, numbers, 0).max()

    def replaced(own: bool, leaf: Array) -> Array:
        if not own:
            return leaf
        going, one = (lax.expand_dims(a, range(1, leaf.ndim)) for a in (running, chosen))
        # A sum, since an index would gather all members from the devices of a mesh.
        other = jnp.where(one, leaf, jnp.zeros_like(leaf)).sum(0, leaf.dtype, keepdims=True)
        return jnp.where(going, leaf, other)

    return if_running(running.any(), jax.tree.map(replaced, batched[1], tree)), batched[1]
