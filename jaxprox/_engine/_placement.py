"""Whether the engine can have a call's data, which is the one place that chooses by platform."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive
from jax.interpreters import mlir

from jaxprox._checks import is_outermost, is_traced
from jaxprox._pytree import PyTree

Function = Callable[..., Any]


def can_reach(tree: PyTree) -> bool:
    """False if some array is spread over devices, or is known to lie on an accelerator."""
    meshes = [jax.sharding.get_abstract_mesh()]
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.core.Tracer):
            meshes.append(jax.typeof(leaf).sharding.mesh)
        elif isinstance(leaf, jax.Array) and [d.platform for d in leaf.devices()] != ["cpu"]:
            return False
    return all(len(mesh.manual_axes) == len(mesh.axis_names) for mesh in meshes)


def is_direct(tree: PyTree) -> bool:
    """Whether a call with these arguments runs now, outside any transformation."""
    return is_outermost() and not is_traced(tree)


def on_a_cpu(engine: Function, otherwise: Function) -> Function:
    """`engine` in a program that is lowered for a CPU, and `otherwise` in any other.

    An exported program has to run without jaxprox, so it gets `otherwise` too.
    Both give results of the same types. `otherwise` takes seconds to trace, so that waits until it
    is needed. Neither can be differentiated.
    """

    @custom_vmap
    def call(*args: PyTree) -> Any:
        on_cpu, elsewhere = (_deferred(usual, otherwise, engine) for usual in (engine, otherwise))
        return lax.platform_dependent(*args, cpu=on_cpu, default=elsewhere)

    @call.def_vmap
    def rule(size: int, batched: Any, *args: PyTree) -> tuple[Any, Any]:
        leaves, structure = jax.tree.flatten(args)
        axes = [0 if own else None for own in jax.tree.leaves(batched)]

        def over_members(function: Function) -> Function:
            return jax.vmap(lambda *flat: function(*jax.tree.unflatten(structure, flat)), axes)

        results = on_a_cpu(over_members(engine), over_members(otherwise))(*leaves)
        return results, jax.tree.map(lambda _: True, results)

    return call


def _deferred(usual: Function, exported: Function, like: Function) -> Function:
    """A call of one of two functions, which is traced only when its program is lowered."""

    def call(*args: PyTree) -> Any:
        leaves, structure = jax.tree.flatten(args)
        traced, results = jax.make_jaxpr(like, return_shape=True)(*args)

        def flat(for_export: bool, *leaves: Any) -> list[Any]:
            function = exported if for_export else usual
            return jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves)))

        found = _when_lowered.bind(*leaves, function=flat, types=tuple(traced.out_avals))
        return jax.tree.unflatten(jax.tree.structure(results), found)

    return call


def _lower(context: Any, *operands: Any, function: Function, types: Any) -> Any:
    for_export = getattr(context.module_context.lowering_parameters, "for_export", False)
    return mlir.lower_fun(partial(function, for_export), multiple_results=True)(context, *operands)


_when_lowered = Primitive("jaxprox_when_lowered")
_when_lowered.multiple_results = True
_when_lowered.def_impl(lambda *leaves, function, types: function(False, *leaves))
_when_lowered.def_abstract_eval(lambda *_, function, types: types)
mlir.register_lowering(_when_lowered, _lower)
