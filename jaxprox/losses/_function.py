"""A user's callable as a loss."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._checks import Flag
from jaxprox._closures import with_explicit_arrays
from jaxprox._pytree import PyTree, Struct, static


class FunctionLoss(Struct):
    """`function(x, *args)`, where the function is static and the arguments are traced."""

    args: tuple[PyTree, ...]
    function: Callable[..., Array] = static()

    @staticmethod
    def of(function: Any, args: tuple[PyTree, ...]) -> "FunctionLoss":
        if not callable(function):
            raise TypeError(
                f"loss must be a callable or one of jaxprox.losses, not {type(function)}."
            )
        leaves = jax.tree.leaves(function)
        if all(isinstance(leaf, jax.Array | np.ndarray | int | float) for leaf in leaves):
            return FunctionLoss((function, *args), _call_first)  # a pytree, such as a Partial
        try:
            hash(function)
        except TypeError:
            return FunctionLoss(args, lambda *inputs: function(*inputs))
        return FunctionLoss(args, function)

    def __call__(self, x: PyTree) -> Array:
        value = self.function(x, *self.args)
        if not jnp.isscalar(value) or jnp.iscomplexobj(value):
            raise TypeError(
                f"loss must return one real number, not {jax.tree.map(jax.typeof, value)}."
            )
        return jnp.asarray(value)

    def _exposed(self, x: PyTree) -> "FunctionLoss":
        """The same loss with every array that it uses as a leaf."""
        return FunctionLoss((with_explicit_arrays(self, x),), _call_first)

    def _valid(self) -> Flag:
        return True


def _call_first(x: PyTree, function: Callable[..., Array], *args: PyTree) -> Array:
    return function(x, *args)
