"""A pytree of parameters seen as one real vector."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._checks import as_numbers
from jaxprox._pytree import PyTree


def array_tree(tree: PyTree, name: str) -> PyTree:
    """A pytree of arrays, in which a list of plain numbers counts as one array."""

    def is_numbers(node: Any) -> bool:
        if not isinstance(node, list | range) or not node:
            return False
        return isinstance(node[0], int | float | complex | np.generic) or is_numbers(node[0])

    return jax.tree.map(lambda leaf: as_numbers(leaf, name), tree, is_leaf=is_numbers)


@dataclass(frozen=True)
class Layout:
    """Leaves in order; a complex leaf is its real parts followed by its imaginary parts."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[Any, ...]

    @staticmethod
    def of(x: PyTree) -> "Layout":
        leaves, structure = jax.tree.flatten(x)
        shapes, dtypes = zip(*((leaf.shape, leaf.dtype) for leaf in leaves), strict=True)
        return Layout(structure, shapes, dtypes)

    @property
    def dtype(self) -> Any:
        return jnp.finfo(jnp.result_type(*self.dtypes)).dtype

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
    return jnp.concatenate([jnp.ravel(array) for array in arrays])


def _is_complex(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jnp.complexfloating)
