"""Branches that are traced only if a program is lowered for their platform."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive
from jax.interpreters import mlir

from jaxprox._base._pytree import PyTree

Function = Callable[..., Any]


def deferred(function: Function, like: Function, exported: Function | None = None) -> Function:
    """`function`, or in an exported program `exported`. Neither can be differentiated.

    A solver takes seconds to trace, and `lax.platform_dependent` traces every branch. `like` is
    traced in their place, and has to give results of the same types.
    """
    exported = exported or function

    @custom_vmap
    def call(*args: PyTree) -> Any:
        leaves, structure = jax.tree.flatten(args)
        traced, results = jax.make_jaxpr(like, return_shape=True)(*args)

        def flat(for_export: bool, *leaves: Any) -> list[Any]:
            chosen = exported if for_export else function
            return jax.tree.leaves(chosen(*jax.tree.unflatten(structure, leaves)))

        found = _when_lowered.bind(*leaves, function=flat, types=tuple(traced.out_avals))
        return jax.tree.unflatten(jax.tree.structure(results), found)

    @call.def_vmap
    def rule(size: int, batched: Any, *args: PyTree) -> tuple[Any, Any]:
        results = deferred(*(over_members(f, batched) for f in (function, like, exported)))(*args)
        return results, jax.tree.map(lambda _: True, results)

    return call


def over_members(function: Function, batched: PyTree) -> Function:
    """`vmap` over the first axis of those leaves of the arguments at which `batched` is True."""
    axes = [0 if own else None for own in jax.tree.leaves(batched)]

    def mapped(*args: PyTree) -> Any:
        leaves, structure = jax.tree.flatten(args)
        return jax.vmap(lambda *flat: function(*jax.tree.unflatten(structure, flat)), axes)(*leaves)

    return mapped


def _lower(context: Any, *operands: Any, function: Function, types: Any) -> Any:
    for_export = getattr(context.module_context.lowering_parameters, "for_export", False)
    return mlir.lower_fun(partial(function, for_export), multiple_results=True)(context, *operands)


_when_lowered = Primitive("jaxprox_when_lowered")
_when_lowered.multiple_results = True
_when_lowered.def_impl(lambda *leaves, function, types: function(False, *leaves))
_when_lowered.def_abstract_eval(lambda *_, function, types: types)
mlir.register_lowering(_when_lowered, _lower)
