"""A pytree of parameters seen as one real vector."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Number
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._base._checks import as_numbers
from jaxprox._base._pytree import PyTree

SET_APART = (
    "Pass only the arrays of floats, with None in place of the rest, and put the two together "
    "inside the loss: equinox.partition(model, equinox.is_inexact_array) and "
    "flax.nnx.split(model, flax.nnx.Param, ...) do that."
)


def array_tree(tree: PyTree, name: str) -> PyTree:
    """A pytree of arrays, in which a list of plain numbers counts as one array."""

    def is_numbers(node: Any) -> bool:
        if not isinstance(node, list | range) or not node:
            return False
        return isinstance(node[0], int | float | complex | np.generic) or is_numbers(node[0])

    def converted(path: Any, leaf: Any) -> Any:
        if path:
            check_numeric(leaf, name, path)
        return as_numbers(leaf, name + jax.tree_util.keystr(path))

    return jax.tree.map_with_path(converted, tree, is_leaf=is_numbers)


def parameter_tree(tree: PyTree, name: str) -> PyTree:
    """An `array_tree` whose leaves can all be optimised, so none is a model's switch or mask."""
    tree = array_tree(tree, name)
    for path, leaf in jax.tree.leaves_with_path(tree):
        check_numeric(leaf, name, path)
        if path and leaf.dtype == bool:
            raise TypeError(f"{name}{jax.tree_util.keystr(path)} is boolean. {SET_APART}")
    return tree


def check_numeric(leaf: Any, name: str, path: Any) -> None:
    """Refuse what a model holds beside its numbers: functions, names, keys and other objects."""
    if is_key(leaf):
        kind = "a random key"
    elif isinstance(leaf, str | bytes) or callable(leaf) or not _is_array_like(leaf):
        kind = f"of type {type(leaf).__name__}"
    else:
        return
    raise TypeError(
        f"{name} must hold numbers, but {name}{jax.tree_util.keystr(path)} is {kind}. {SET_APART}"
    )


def is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def integers_among_floats(tree: PyTree, name: str) -> list[str]:
    """The places of the leaves that look like a model's counters, sizes or indices."""
    leaves = jax.tree.leaves_with_path(tree)
    paths = [path for path, leaf in leaves if not _is_inexact(jnp.result_type(leaf))]
    return [name + jax.tree_util.keystr(path) for path in paths if len(paths) < len(leaves)]


def common_dtype(*values: Any) -> Any:
    """The type that holds all these arrays or types. JAX's own rule fails when set to strict."""
    typed = [_dtype_and_weakness(value) for value in values]
    every = {dtype for dtype, _ in typed}
    floats = {dtype for dtype, weak in typed if _is_inexact(dtype) and not weak}
    if not (floats := floats or set(filter(_is_inexact, every))):
        return jax.dtypes.canonicalize_dtype(np.result_type(*every))
    least = np.complex64 if any(map(_is_complex, every)) else np.float32
    if len(floats) == 1 and least is np.float32:
        return floats.pop()
    return np.result_type(least, *(dtype for dtype in floats if dtype.itemsize >= 4))


def real_dtype(x: PyTree) -> Any:
    """The type of the real numbers that scale `x`."""
    return jnp.finfo(common_dtype(*some_leaves(x))).dtype


def some_leaves(x: PyTree) -> list[Any]:
    if not (leaves := jax.tree.leaves(x)):
        raise ValueError(f"x is {x!r}, which holds no arrays. Pass at least one.")
    return leaves


@dataclass(frozen=True)
class Layout:
    """Leaves in order; a complex leaf is its real parts followed by its imaginary parts."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[Any, ...]

    @staticmethod
    def of(x: PyTree) -> "Layout":
        for path, leaf in jax.tree.leaves_with_path(x):
            check_numeric(leaf, "x", path)
        shapes, dtypes = zip(*((leaf.shape, leaf.dtype) for leaf in some_leaves(x)), strict=True)
        return Layout(jax.tree.structure(x), shapes, dtypes)

    @property
    def dtype(self) -> Any:
        return jnp.finfo(common_dtype(*self.dtypes)).dtype

    def zeros(self) -> Array:
        sizes = (
            math.prod(s) * (1 + _is_complex(d))
            for s, d in zip(self.shapes, self.dtypes, strict=True)
        )
        return jnp.zeros(sum(sizes), self.dtype)

    def flatten(self, x: PyTree) -> Array:
        parts: list[Array] = []
        for leaf, dtype in zip(self.structure.flatten_up_to(x), self.dtypes, strict=True):
            parts += [leaf.real, leaf.imag] if _is_complex(dtype) else [leaf]
        return concatenate(parts).astype(self.dtype)

    def unflatten(self, vector: Array) -> PyTree:
        leaves, start = [], 0
        for shape, dtype in zip(self.shapes, self.dtypes, strict=True):
            size = math.prod(shape)
            leaf, start = vector[start : start + size], start + size
            if _is_complex(dtype):
                leaf, start = jax.lax.complex(leaf, vector[start : start + size]), start + size
            leaves.append(leaf.reshape(shape).astype(dtype))
        return self.structure.unflatten(leaves)


def concatenate(arrays: Sequence[Array]) -> Array:
    dtype = common_dtype(*arrays)
    return jnp.concatenate([jnp.ravel(array).astype(dtype) for array in arrays])


def _dtype_and_weakness(value: Any) -> tuple[np.dtype, bool]:
    if isinstance(value, np.dtype | type):
        return jax.dtypes.canonicalize_dtype(value), False
    return (kind := jax.typeof(value)).dtype, kind.weak_type


def _is_array_like(leaf: Any) -> bool:
    return isinstance(leaf, Number) or hasattr(leaf, "__len__") or hasattr(leaf, "shape")


def _is_inexact(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jnp.inexact)


def _is_complex(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jnp.complexfloating)
