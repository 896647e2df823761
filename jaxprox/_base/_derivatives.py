"""Derivatives. The rules leave alone what is not perturbed, since X's tangent is as large as X."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.tree_util import Partial

from jaxprox._base._closures import with_explicit_arrays
from jaxprox._base._pytree import PyTree

# On while the steps of a solver are traced for their derivative. It is in the key of `jit`'s cache.
unrolling = jax.make_user_context(False)
# On while steps are traced whose derivative may be asked for. They have to be the steps of the JAX
# code, so that the derivative is that of the values.
differentiable_steps = jax.make_user_context(False)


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


def forward_derivative(function: Callable[[Array], Array], x: Array) -> Any:
    """`v ↦ J v` at `x`, or None if JAX has no forward rule for some part of `function`."""
    try:
        product = jax.linearize(function, x)[1]
        jax.eval_shape(jax.vmap(product), x[None])  # a `custom_vjp` objects only when it is used
    except (TypeError, ValueError, NotImplementedError):
        return None
    return product


def jacobian_product(function: Callable[[Array], Array], x: Array) -> Callable[[Array], Array]:
    """`v ↦ J v` at `x`, by differences if need be."""
    exact = forward_derivative(function, x)
    return exact or Partial(central_difference, with_explicit_arrays(function, x), x)


def central_difference(function: Callable[[Array], PyTree], x: Array, v: Array) -> PyTree:
    """About the derivative of `function` at `x` along `v`."""
    size, reach = jnp.abs(v).max(), jnp.abs(x).max()
    # This length balances the error of the formula against that of rounding.
    length = float(jnp.finfo(x.dtype).eps) ** (1 / 3) * jnp.where(reach > 0, reach, 1)
    move, factor = length * v / jnp.where(size > 0, size, 1), size / (2 * length)
    ends = jax.lax.map(function, jnp.stack([x + move, x - move]))
    return jax.tree.map(lambda pair: (pair[0] - pair[1]) * factor.astype(pair.dtype), ends)
