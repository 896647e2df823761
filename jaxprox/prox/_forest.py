"""Linear recurrences up and down a forest.

The JAX forms double the reach of each node's pointer in every round, so that their sequential
steps grow with the logarithm of the depth.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._base import (
    Struct,
    as_numbers,
    inspectable,
    is_traced,
    require,
    static,
    vary_alike,
    while_loop,
)
from jaxprox._engine import kernel
from jaxprox.prox._segments import SHORT, segment_sum


class Forest(Struct):
    """Nodes and their parents. Roots have the parent `size`.

    Attributes:
        valid: False if traced parents held a cycle or an index out of range.
        short: Whether every node is known to have at most `SHORT` children.
        levels: The height, for a method whose reverse derivative needs it as a static number.
    """

    parents: Array
    valid: Array
    short: bool = static(default=False)
    levels: int | None = static(default=None)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Version 0.1.0 held an order too.
        self._set(parents=state["parents"], valid=state["valid"], short=state.get("short", False))
        self._set(levels=state.get("levels"))

    @staticmethod
    def from_parents(parents: Any) -> "Forest":
        parents = as_numbers(parents, "parents")
        if parents.dtype.kind not in "iu" or parents.ndim != 1:
            raise TypeError("parents must be a vector of integers, with -1 for a root.")
        xp, parents = inspectable(parents)
        size = parents.size
        in_range = require(
            (parents >= -1) & (parents < size),
            f"parents must lie between -1 (a root) and {size - 1}, the last node.",
        )
        slots = xp.where(parents < 0, size, parents.astype(np.int32))
        acyclic = require(
            _reach_roots(slots), "parents has a cycle. Every node must lead to a root, marked -1."
        )
        short = xp is np and np.bincount(slots)[:size].max(initial=0) <= SHORT
        return Forest(slots, xp.asarray(in_range & acyclic), bool(short))

    def with_levels(self) -> "Forest":
        if is_traced(self.parents):
            return self
        pointers, depths = np.append(self.parents, self.size), np.arange(self.size + 1) < self.size
        for _ in range(self.size.bit_length()):
            pointers, depths = pointers[pointers], depths.astype(int) + depths[pointers]
        return self._replace(levels=int(depths.max()))

    @property
    def size(self) -> int:
        return self.parents.shape[-1]

    def sum_up(self, gains: Array, sources: Array) -> Array:
        """Solve `a_i = sources_i + Σ_children gains_c · a_c`."""
        parents, gains, sources = vary_alike((self.parents, *jnp.broadcast_arrays(gains, sources)))
        return lax.custom_linear_solve(
            lambda a: a - self.over_children(gains * a),
            sources,
            solve=lambda _, b: _sum_up(parents, gains, b),
            transpose_solve=lambda _, b: _pass_down(parents, gains, b),
        )

    def pass_down(self, gains: Array, sources: Array) -> Array:
        """Solve `a_i = sources_i + gains_i · a_parent`."""
        parents, gains, sources = vary_alike((self.parents, *jnp.broadcast_arrays(gains, sources)))
        return lax.custom_linear_solve(
            lambda a: a - gains * self.at_parents(a),
            sources,
            solve=lambda _, b: _pass_down(parents, gains, b),
            transpose_solve=lambda _, b: _sum_up(parents, gains, b),
        )

    def over_children(self, values: Array) -> Array:
        """For derivatives, which need a transpose and no great accuracy."""
        return segment_sum(values, self.parents, self.size, short=True)

    def at_parents(self, values: Array) -> Array:
        """Each node's parent's value, and zero at a root."""
        return _at(values, self.parents, 0)

    def height(self) -> Array:
        """The number of nodes on the longest way from a root."""
        ones = jnp.ones(self.size, jnp.float32)
        height = _pass_down(self.parents, ones, ones).max(initial=0)
        return jnp.nan_to_num(height).astype(jnp.int32)


def _at(values: Array, pointers: Array, beyond_a_root: int) -> Array:
    return jnp.take(values, pointers, axis=0, mode="fill", fill_value=beyond_a_root)


def _doubling(add: Callable[..., Array], parents: Array, gains: Array, sources: Array) -> Array:
    """`sums = add(sums, gains, pointers)`, for pointers that skip 1, 2, 4, … generations."""
    size = parents.size

    def double(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        sums, gains, pointers, _, turn = carry
        further = _at(pointers, pointers, size)
        onward = gains * _at(gains, pointers, 0), further, jnp.any(further != size)
        return add(sums, gains, pointers), *onward, turn + 1

    start: tuple[Array, ...] = sources, gains, parents, jnp.bool_(True), jnp.int32(0)
    sums, _, _, cyclic, _ = while_loop(
        lambda at: at[3] & (at[4] < size.bit_length()), double, start
    )
    return jnp.where(cyclic, jnp.nan, sums)


@kernel("sum_up")
def _sum_up(parents: Array, gains: Array, sources: Array) -> Array:
    def add(sums: Array, gains: Array, pointers: Array) -> Array:
        return sums + segment_sum(gains * sums, pointers, parents.size)

    return _doubling(add, parents, gains, sources)


@kernel("pass_down")
def _pass_down(parents: Array, gains: Array, sources: Array) -> Array:
    return _doubling(
        lambda sums, gains, up: sums + gains * _at(sums, up, 0), parents, gains, sources
    )


def _reach_roots(parents: Any) -> Any:
    if is_traced(parents):
        ones = jnp.ones(parents.size, jnp.float32)
        return jnp.isfinite(_pass_down(parents, ones, ones))
    pointers, size = np.concatenate([parents, [parents.size]]), parents.size
    if np.all((pointers < np.arange(size + 1)) | (pointers == size)):
        return True
    for _ in range(size.bit_length()):
        if pointers.min() < size:
            pointers = pointers[pointers]
    return pointers == size
