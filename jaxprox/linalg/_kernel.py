"""Scalar loops that XLA compiles to one tight kernel on a CPU."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.experimental.xla_metadata import set_xla_metadata

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(loop: Function) -> Function:
    """Compile a loop with indexed updates whole, and run it once per member under `vmap`.

    XLA otherwise pays a dispatch per operation and, under `vmap`, copies every array each turn.
    The hint is undocumented and changes only speed. The loop takes every traced value as a
    positional argument, and holds no factorisation, sort or scatter. It has no reverse derivative.
    """

    def hinted(*arrays: Any) -> Any:
        leaves, structure = jax.tree.flatten(jax.jit(loop)(*arrays))
        # The tag lands on the call that made the value, so one output is enough.
        leaves[0] = set_xla_metadata(leaves[0], xla_cpu_small_call="true", inlineable="false")
        return jax.tree.unflatten(structure, leaves)

    @jax.jit
    @sequential_vmap
    @functools.wraps(loop)
    def compiled(*arrays: Any) -> Any:
        return lax.platform_dependent(*arrays, cpu=hinted, default=jax.jit(loop))

    return cast(Function, compiled)


def read(array: Array, index: Array | int) -> Array:
    """`array[index]` for an index known to be in range, without NumPy's wrap-around."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def write(array: Array, index: Array | int, value: Array) -> Array:
    """`array.at[index].set(value)` for an index known to be in range, without a scatter."""
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)
