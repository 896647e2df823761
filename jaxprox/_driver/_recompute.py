"""Derivatives for a result that was found by a search, which has none of its own."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero

from jaxprox._base import PyTree


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_derivatives_of(function: Callable[..., PyTree], known: PyTree, *args: PyTree) -> PyTree:
    """`known`, which equals `function(*args)`. That is traced only to be differentiated."""
    return known


@partial(with_derivatives_of.defjvp, symbolic_zeros=True)
def _recompute(function: Callable[..., PyTree], primals: Any, tangents: Any) -> tuple[Any, Any]:
    # Only what is perturbed is differentiated: a zero tangent of X would be as large as X.
    (leaves, structure), changes = jax.tree.flatten(primals[1:]), jax.tree.leaves(tangents[1:])
    change = {k: d for k, d in enumerate(changes) if not isinstance(d, SymbolicZero)}

    def at(moving: dict[int, Any]) -> PyTree:
        moved = [moving.get(k, leaf) for k, leaf in enumerate(leaves)]
        return function(*jax.tree.unflatten(structure, moved))

    return jax.jvp(at, ({k: leaves[k] for k in change},), (change,))
