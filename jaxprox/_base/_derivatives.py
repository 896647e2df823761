"""Derivative rules that leave alone what is not perturbed: a zero tangent of X is as large as X."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero

from jaxprox._base._pytree import PyTree


def perturbed(primals: PyTree, tangents: PyTree) -> tuple[Any, Any, Callable[[Any], PyTree]]:
    """The leaves whose tangents are no symbolic zeros, those tangents, and the way back."""
    (leaves, structure), changes = jax.tree.flatten(primals), jax.tree.leaves(tangents)
    change = {k: d for k, d in enumerate(changes) if not isinstance(d, SymbolicZero)}

    def restore(moving: dict[int, Any]) -> PyTree:
        return jax.tree.unflatten(structure, [moving.get(k, leaf) for k, leaf in enumerate(leaves)])

    return {k: leaves[k] for k in change}, change, restore


def jvp_of_perturbed(function: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    moving, change, restore = perturbed(primals, tangents)
    return jax.jvp(lambda moving: function(*restore(moving)), (moving,), (change,))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_derivatives_of(function: Callable[..., PyTree], known: PyTree, *args: PyTree) -> PyTree:
    """`known`, which equals `function(*args)`. That is traced only to be differentiated."""
    return known


@partial(with_derivatives_of.defjvp, symbolic_zeros=True)
def _recompute(function: Callable[..., PyTree], primals: Any, tangents: Any) -> tuple[Any, Any]:
    return jvp_of_perturbed(function, primals[1:], tangents[1:])
