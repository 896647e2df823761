"""Tracing the functions that users write."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import jax
from jax import Array
from jax.tree_util import Partial

from jaxprox._base._pytree import PyTree


def full_precision() -> AbstractContextManager[Any]:
    """Products in TF32 or bfloat16 stall a solve, so only a user's own choice may allow them."""
    return jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")


def with_explicit_arrays(function: Callable[[PyTree], Array], example: PyTree) -> Partial:
    """`function`, for arguments like `example`, as a pytree whose leaves are all that it uses.

    Batching and derivative rules reach only their arguments. `jax.closure_convert` leaves out
    integers and values without a tangent.
    """
    traced = jax.make_jaxpr(function)(example)
    jaxpr = traced.jaxpr

    def call(arrays: list[Any], x: PyTree) -> Array:
        return jax.core.eval_jaxpr(jaxpr, arrays, *jax.tree.leaves(x))[0]

    return Partial(call, list(traced.consts))
