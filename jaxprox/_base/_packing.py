"""The numbers of a pytree as a few short vectors."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from jaxprox._base._derivatives import unrolling
from jaxprox._base._pytree import PyTree, Struct

_WIDTH = 8  # XLA on a CPU joins at most so many arrays in one kernel
_TYPES = "bool", "int32", "float32", "float64"


def packed(like: PyTree) -> tuple[Callable[[PyTree], Any], Callable[[Any], PyTree]]:
    """Functions that pack a pytree such as `like`, and unpack it again.

    Nothing is packed for a derivative, which a vector would lend to numbers that have none.
    """
    if type(like) is tuple and any(isinstance(part, Struct) for part in like):
        # Apart, a solver's state goes from one loop into the next without being packed again.
        packs, unpacks = zip(*map(packed, like), strict=True)
        return partial(_each, packs), partial(_each, unpacks)
    structure: Any
    leaves, structure = jax.tree.flatten(like)
    types, places = [jax.typeof(leaf) for leaf in leaves], defaultdict(list)
    for place, kind in enumerate(types):
        if (
            kind.shape == ()
            and not unrolling.value
            and not kind.weak_type
            and kind.dtype.name in _TYPES
        ):
            places[kind.dtype].append(place)
    groups = [
        alike[first : first + _WIDTH]
        for alike in places.values()
        for first in range(0, len(alike) - 1, _WIDTH)
    ]
    others = sorted(set(range(len(leaves))).difference(*groups))

    def pack(tree: PyTree) -> Any:
        flat = structure.flatten_up_to(tree)
        vectors = [jnp.stack([flat[k] for k in group]) for group in groups]
        return vectors, [flat[k] for k in others]

    def unpack(carried: Any) -> PyTree:
        flat = dict(zip(others, carried[1], strict=True))
        for group, vector in zip(groups, carried[0], strict=True):
            flat |= zip(group, jnp.unstack(vector), strict=True)
        return structure.unflatten(flat[k] for k in range(len(leaves)))

    return pack, unpack


def _each(functions: Any, parts: Any) -> Any:
    return tuple(function(part) for function, part in zip(functions, parts, strict=True))
