"""Derivatives of searches that JAX cannot follow. None may be a silent zero."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxprox._base import PyTree


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def without_derivative(name: str, inputs: PyTree) -> PyTree:
    """The `inputs` of the function `name`, which raise if they are differentiated."""
    return inputs


def _refuse(name: str, primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[PyTree, PyTree]:
    if not all(isinstance(tangent, SymbolicZero) for tangent in jax.tree.leaves(tangents)):
        raise TypeError(
            f"{name} has no derivative. To treat its result as a constant, pass its arguments "
            "through jax.lax.stop_gradient."
        )
    return primals[0], tangents[0]


without_derivative.defjvp(_refuse, symbolic_zeros=True)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def at_choice(objective: Callable[..., Array], value: Array, choice: PyTree, data: PyTree) -> Array:
    """`value`, with the derivatives of `objective(choice, data)` in `data` (Danskin's theorem).

    `objective` is evaluated only for a derivative.
    """
    return value


@at_choice.defjvp
def _envelope(objective: Callable[..., Array], primals: Any, tangents: Any) -> tuple[Array, Array]:
    _, choice, data = primals
    tangent = jax.jvp(partial(objective, choice), (data,), (tangents[2],))[1]
    return at_choice(objective, *primals), tangent
