"""Kernels: single sequential loops, which the engine runs in place of a JAX form."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxprox._base import PyTree, num_cores, vary, varying_axes
from jaxprox._engine._library import KERNEL_TARGET
from jaxprox._engine._placement import on_a_cpu, serves

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(on_engine: Callable[..., Any]) -> Callable[[Function], Function]:
    """Decorate a JAX form with the function that stands in for it on a CPU, through `call`.

    The arguments are pytrees of arrays. Derivatives are those of the JAX form, which is traced
    only if they are asked for or the engine cannot be used.
    """

    def decorate(jax_form: Function) -> Function:
        @jax.custom_jvp
        def either(*args: PyTree) -> Any:
            return on_a_cpu(on_engine, jax_form)(*args)

        either.defjvp(functools.partial(_jvp, either, jax_form), symbolic_zeros=True)

        @jax.jit
        @functools.wraps(jax_form)
        def chosen(*args: PyTree) -> Any:
            known = all(leaf.dtype.name in _TYPES for leaf in jax.tree.leaves(args))
            return (either if known and serves(args) else jax_form)(*args)

        return cast(Function, chosen)

    return decorate


_COUNTS = int, np.int8, np.int16, np.int64


def call(name: str, like: PyTree, *inputs: Any, variant: str = "") -> Any:
    """The kernel `name` of `src/kernels`, whose results have the shapes and types of `like`.

    It is handed the leaves of `inputs` in order, with an empty array for each None.
    """
    leaves, structure = jax.tree.flatten(like)
    # Under `vmap`, the last result shows the engine which axes are those of the batch.
    types = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in (*leaves, _NOTHING)]
    given = jax.tree.leaves(inputs, is_leaf=lambda node: node is None)
    *results, _ = jax.ffi.ffi_call(KERNEL_TARGET, types, vmap_method="expand_dims")(
        *(_NOTHING if a is None else np.int32(a) if type(a) in _COUNTS else a for a in given),
        name=name,
        variant=variant,
        threads=num_cores(),
    )
    # Inside `shard_map`, JAX takes the result of a foreign call to be the same on every device.
    return jax.tree.unflatten(structure, vary(results, varying_axes(inputs)))


_NOTHING = np.zeros(0, np.float32)
_TYPES = "bool", "int64", "int32", "uint32", "float32", "float64"


def _jvp(function: Any, jax_form: Any, primals: Any, tangents: Any) -> tuple[Any, Any]:
    (leaves, structure), changes = jax.tree.flatten(primals), jax.tree.leaves(tangents)
    # Only what is perturbed is differentiated: a zero tangent of X would be as large as X.
    moving = {k: d for k, d in enumerate(changes) if not isinstance(d, SymbolicZero)}

    def moved(values: dict[int, Any]) -> Any:
        chosen = [values.get(k, leaf) for k, leaf in enumerate(leaves)]
        return jax_form(*jax.tree.unflatten(structure, chosen))

    return function(*primals), jax.jvp(moved, ({k: leaves[k] for k in moving},), (moving,))[1]
