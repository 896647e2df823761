"""Linear recurrences up and down a forest, in time linear in its nodes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._checks import as_numbers, inspectable, is_traced, require
from jaxprox._control import fori_loop, vary_alike, while_loop
from jaxprox._pytree import Struct
from jaxprox.linalg._kernel import kernel, plus, read, write
from jaxprox.linalg._select import count, positions


class Forest(Struct):
    """Nodes and their parents. Roots have the parent `size`, a spare slot that loops may use.

    Attributes:
        order: Every node, children before their parents.
        valid: False if traced parents held a cycle or an index out of range.
    """

    parents: Array
    order: Array
    valid: Array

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
        slots = xp.where(parents < 0, size, parents).astype(np.int32)
        if not is_traced(parents) and np.all(parents < np.arange(size)):
            return Forest(slots, xp.arange(size - 1, -1, -1, dtype=np.int32), xp.asarray(True))
        with jax.ensure_compile_time_eval():
            order, reached = _children_first(slots)
            acyclic = require(
                reached == size, "parents has a cycle. Every node must lead to a root, marked -1."
            )
        return Forest(slots, order, xp.asarray(in_range & acyclic))

    @property
    def size(self) -> int:
        return self.parents.shape[-1]

    def sum_up(self, gains: Array, sources: Array) -> Array:
        """Solve `a_i = sources_i + Σ_children gains_c · a_c`."""
        forest, gains, sources = vary_alike((self, gains, sources))
        return lax.custom_linear_solve(
            lambda a: a - forest.over_children(gains * a),
            sources,
            solve=lambda _, b: _sum_up(forest, gains, b),
            transpose_solve=lambda _, b: pass_rows_down(forest, gains, b),
        )

    def pass_down(self, gains: Array, sources: Array) -> Array:
        """Solve `a_i = sources_i + gains_i · a_parent`."""
        forest, gains, sources = vary_alike((self, gains, sources))
        return lax.custom_linear_solve(
            lambda a: a - gains * with_spare_slot(a)[forest.parents],
            sources,
            solve=lambda _, b: pass_rows_down(forest, gains, b),
            transpose_solve=lambda _, b: _sum_up(forest, gains, b),
        )

    def over_children(self, values: Array) -> Array:
        return jax.ops.segment_sum(values, self.parents, self.size)


def with_spare_slot(values: Array) -> Array:
    return jnp.concatenate([values, jnp.zeros_like(values[:1])])


@kernel
def _sum_up(forest: Forest, gains: Array, sources: Array) -> Array:
    def visit(k: Array, sums: Array) -> Array:
        node = read(forest.order, k)
        parent = read(forest.parents, node)
        return write(sums, parent, read(sums, parent) + read(gains, node) * read(sums, node))

    return fori_loop(0, forest.size, visit, with_spare_slot(sources))[:-1]


@kernel
def pass_rows_down(forest: Forest, gains: Array, sources: Array) -> Array:
    def visit(k: Array, sums: Array) -> Array:
        node = read(forest.order, forest.size - 1 - k)
        inherited = read(gains, node) * read(sums, read(forest.parents, node))
        return write(sums, node, read(sums, node) + inherited)

    return fori_loop(0, forest.size, visit, with_spare_slot(sources))[:-1]


@jax.jit
def _children_first(parents: Array) -> tuple[Array, Array]:
    """Kahn's topological order, and how many nodes it reaches: all, unless there is a cycle."""
    children = jnp.zeros(parents.size + 1, jnp.int32).at[parents].add(1).at[-1].add(1)
    leaves = children == 0
    return _drain_queue(parents, children, positions(leaves), count(leaves))


@kernel
def _drain_queue(parents: Array, waiting: Array, queue: Array, tail: Array) -> tuple[Array, Array]:
    # Values are read after the writes and carried to the next turn, or XLA copies the arrays.
    def visit(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        head, tail, parent, waiting, queue = carry
        waiting = write(waiting, parent, read(waiting, parent) - 1)
        queue = write(queue, tail, parent)
        tail = plus(tail, read(waiting, parent) == 0)
        return head + 1, tail, read(parents, read(queue, head + 1)), waiting, queue

    start: tuple[Array, ...] = jnp.int32(0), tail, read(parents, queue[0]), waiting, queue
    _, tail, _, _, queue = while_loop(lambda carry: carry[0] < carry[1], visit, start)
    return queue[:-1], tail
