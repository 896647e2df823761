"""A user's callable as a loss."""

from collections.abc import Callable, Hashable
from enum import Enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.errors import ConcretizationTypeError, TracerIntegerConversionError

from jaxprox._base import Layout, PyTree, full_precision, static, with_explicit_arrays
from jaxprox.losses._base import Loss


class FunctionLoss(Loss):
    """`function(x, *args)`, where the function is static and the arguments are traced.

    Attributes:
        constants: The leaves that cannot be traced, each with its place among the leaves of `args`,
            where None stands in for it. Its type keeps 1 and True apart.
    """

    args: tuple[PyTree, ...]
    function: Callable[..., Array] = static()
    constants: tuple[tuple[int, type, Any], ...] = static(default=())

    @staticmethod
    def of(function: Any, args: tuple[PyTree, ...]) -> "FunctionLoss":
        if not callable(function):
            raise TypeError(
                f"loss must be a callable or one of jaxprox.losses, not {type(function)}."
            )
        leaves = jax.tree.leaves(function)
        if all(isinstance(leaf, jax.Array | np.ndarray | int | float) for leaf in leaves):
            # The function is a pytree, such as a Partial.
            args, constants = _split(args, first=len(_slots(function)[0]))
            return FunctionLoss((function, *args), _call_first, constants)
        args, constants = _split(args, first=0)
        try:
            hash(function)
        except TypeError:
            return FunctionLoss(args, lambda *inputs: function(*inputs), constants)
        return FunctionLoss(args, function, constants)

    def __call__(self, x: PyTree) -> Array:
        try:
            with full_precision():
                value = self.function(x, *self._whole_args())
        except (ConcretizationTypeError, TracerIntegerConversionError) as error:
            raise TypeError(
                "loss needs the Python value of a number in x0 or args, but those are traced. Let "
                "it close over its switches and sizes, with functools.partial or "
                f"equinox.partition. {error}"
            ) from error
        if not jnp.isscalar(value) or jnp.iscomplexobj(value):
            raise TypeError(
                f"loss must return one real number, not {jax.tree.map(jax.typeof, value)}."
            )
        return jnp.asarray(value)

    @property
    def _is_made_anew(self) -> bool:
        return "<" in getattr(self.function, "__qualname__", "<")  # "<lambda>" or "<locals>"

    def _whole_args(self) -> tuple[PyTree, ...]:
        if not self.constants:
            return self.args
        leaves, structure = _slots(self.args)
        for place, _, constant in self.constants:
            leaves[place] = constant
        return structure.unflatten(leaves)

    def _exposed(self, x: PyTree) -> "FunctionLoss":
        """The same loss with every array that it uses as a leaf."""
        return FunctionLoss((with_explicit_arrays(lambda loss, x: loss(x), x, self),), _call_first)


def _split(args: tuple[PyTree, ...], first: int) -> tuple[tuple[PyTree, ...], tuple[Any, ...]]:
    """`args` without their constants, and those, at places counted from `first`."""
    traced, constants = [], []
    for number, arg in enumerate(args):
        for path, leaf in jax.tree.leaves_with_path(arg):
            _check_argument(leaf, f"args[{number}]{jax.tree_util.keystr(path)}")
        leaves, structure = _slots(arg)
        # Beside functions and names, as in an Equinox module, integers are switches and sizes.
        is_model = any(map(_is_constant, leaves))
        for place, leaf in enumerate(leaves):
            if is_model and (_is_constant(leaf) or isinstance(leaf, int)):
                constants.append((first + place, type(leaf), leaf))
                leaves[place] = None
        traced.append(structure.unflatten(leaves) if is_model else arg)
        first += len(leaves)
    return tuple(traced), tuple(constants)


def _slots(tree: PyTree) -> tuple[list[Any], Any]:
    return jax.tree.flatten(tree, is_leaf=lambda node: node is None)


def _is_constant(leaf: Any) -> bool:
    is_name = isinstance(leaf, str | bytes | Enum | np.dtype) and not isinstance(leaf, int | float)
    return is_name or (callable(leaf) and isinstance(leaf, Hashable))


def _check_argument(leaf: Any, name: str) -> None:
    if _is_constant(leaf):
        return
    try:
        jax.typeof(leaf)
    except TypeError:
        raise TypeError(
            f"{name} is of type {type(leaf).__name__}, but args can hold only arrays of numbers, "
            "functions and strings. Convert it to an array, or let the loss close over it."
        ) from None


def no_loss(x: PyTree) -> Array:
    """What None stands for."""
    return jnp.zeros((), Layout.of(x).dtype)


def _call_first(x: PyTree, function: Callable[..., Array], *args: PyTree) -> Array:
    return function(x, *args)
