"""Compressed sparse lines (the columns of CSC, the rows of CSR) and products with them."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxprox._control import fori_loop, while_loop
from jaxprox._pytree import Struct, static
from jaxprox.linalg._kernel import by_platform, by_rows, kernel, read, summed, write
from jaxprox.linalg._matrix import Terms
from jaxprox.linalg._select import positions

Carry = TypeVar("Carry")

# XLA keeps a loop's carry in memory, so one entry a turn waits on its own stores.
_LONG_RUN, _SHORT_RUN = 8, 4
PADDING = _LONG_RUN


class Compressed(Struct):
    """Line `j` holds `values[starts[j]:starts[j + 1]]` at `indices`, sorted and distinct.

    Indices are unsigned, which halves the cost of XLA's bounds checks. At least `PADDING` zeros
    at index zero follow the last line. Products see each value raised to `power`,
    which spares a copy; they are differentiable only at power 1.
    """

    values: Array
    indices: Array
    starts: Array
    length: int = static()
    power: int = static(default=1)

    @property
    def num_lines(self) -> int:
        return self.starts.shape[-1] - 1

    def span(self, line: Array) -> tuple[Array, Array]:
        return read(self.starts, line), read(self.starts, line + 1)

    def run(self, start: Array, stop: Array | None, width: int) -> list[tuple[Array, Array]]:
        """`width` pairs `(index, value)` from `start` on; those past `stop` have value 0."""
        indices, values = (
            lax.dynamic_slice_in_dim(array, start, width, allow_negative_indices=False)
            for array in (self.indices, self.values)
        )
        entries = [(indices[k], values[k] ** self.power) for k in range(width)]
        if stop is None:
            return entries
        return [
            (i, lax.select(start + k < stop, v, jnp.zeros_like(v)))
            for k, (i, v) in enumerate(entries)
        ]

    def fold(
        self,
        start: Array,
        stop: Array,
        visit: Callable[[Carry, list[tuple[Array, Array]]], Carry],
        carry: Carry,
        long_runs: bool = True,
    ) -> Carry:
        """Visit the entries from `start` to `stop`, a run at a time."""
        if long_runs:
            start, carry = while_loop(
                lambda at: at[0] + _LONG_RUN <= stop,
                lambda at: (at[0] + _LONG_RUN, visit(at[1], self.run(at[0], None, _LONG_RUN))),
                (start, carry),
            )
        return while_loop(
            lambda at: at[0] < stop,
            lambda at: (at[0] + _SHORT_RUN, visit(at[1], self.run(at[0], stop, _SHORT_RUN))),
            (start, carry),
        )[1]

    def dot(
        self, line: Array, vector: Array, each: Callable[[Array], Array] = lambda entry: entry
    ) -> Array:
        """The inner product of one line with `each(vector)`, or with each of its columns."""

        def visit(total: Array, entries: list[tuple[Array, Array]]) -> Array:
            return total + sum(
                value.astype(total.dtype) * each(read(vector, index)) for index, value in entries
            )

        return self.fold(*self.span(line), visit, jnp.zeros(vector.shape[1:], vector.dtype))

    def dot_terms(self, line: Array, terms: Terms) -> Array:
        """The inner product with `terms`, which are worked out only where the line has entries."""

        def visit(total: Array, entries: list[tuple[Array, Array]]) -> Array:
            found = terms(lambda whole: jnp.stack([read(whole, index) for index, _ in entries]))
            values = jnp.stack([value for _, value in entries])
            return total + summed(jnp.where(values == 0, 0, by_rows(values, found).T).T)

        like = jax.eval_shape(lambda: terms(lambda whole: whole))
        return self.fold(*self.span(line), visit, jnp.zeros(like.shape[1:], like.dtype))

    def add(self, line: Array, scale: Array, vector: Array, weights: Array | None = None) -> Array:
        """`vector + scale · weights · line`, at no cost where `scale` is zero."""

        def visit(vector: Array, entries: list[tuple[Array, Array]]) -> Array:
            for index, value in entries:
                weighted = value if weights is None else value * read(weights, index)
                change = scale * weighted.astype(vector.dtype)
                vector = write(vector, index, read(vector, index) + change)
            return vector

        start, stop = self.span(line)
        return self.fold(start, jnp.where(jnp.any(scale != 0), stop, start), visit, vector)

    def take(self, indices: Array) -> "Compressed":
        """Each line at some indices, which are distinct and in order. Storage stays as large."""
        slots = jnp.arange(self.values.size, dtype=jnp.int32)
        ranks = jnp.arange(indices.size, dtype=jnp.int32)
        renamed = jnp.full(self.length, -1, jnp.int32).at[indices].set(ranks)[self.indices]
        kept = (renamed >= 0) & (slots < self.starts[-1].astype(jnp.int32))
        before = jnp.cumsum(kept, dtype=jnp.int32) - kept.astype(jnp.int32)
        sources, used = positions(kept), slots < before[-1]
        return Compressed(
            jnp.where(used, self.values[sources], 0),
            jnp.where(used, renamed[sources], 0).astype(self.indices.dtype),
            before[self.starts].astype(self.starts.dtype),
            indices.size,
        )

    def lines(self) -> Array:
        """The line of every stored entry."""
        boundaries = jnp.zeros(self.values.size, jnp.int32).at[self.starts[1:-1]].add(1)
        return jnp.cumsum(boundaries, dtype=jnp.int32)


@kernel
def dot_lines(matrix: Compressed, vector: Array, lines: Array | None, number: Array) -> Array:
    """Inner products with the first `number` of `lines` (by default all), and zero elsewhere."""

    def visit(k: Array, result: Array) -> Array:
        line = k if lines is None else read(lines, k)
        return write(result, line, matrix.dot(line, vector))

    result = jnp.zeros((matrix.num_lines, *vector.shape[1:]), vector.dtype)
    return fori_loop(jnp.int32(0), number, visit, result)


@kernel
def combine_lines(matrix: Compressed, scales: Array, lines: Array | None, number: Array) -> Array:
    """`Σ_j scales[j] · line j`, over the first `number` of `lines` (by default all)."""

    def visit(k: Array, result: Array) -> Array:
        line = k if lines is None else read(lines, k)
        return matrix.add(line, read(scales, line), result)

    result = jnp.zeros((matrix.length, *scales.shape[1:]), scales.dtype)
    return fori_loop(jnp.int32(0), number, visit, result)


def wide_product(transpose: bool, matrix: Compressed, operand: Array) -> Array:
    source, target, size = matrix.lines(), matrix.indices, matrix.length
    if transpose:
        source, target, size = target, source, matrix.num_lines
    values = matrix.values if matrix.power == 1 else matrix.values**matrix.power
    terms = by_rows(values, operand[source])
    return jax.ops.segment_sum(terms, target, size, indices_are_sorted=transpose)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def product(transpose: bool, matrix: Compressed, operand: Array) -> Array:
    """`A @ operand` or `A.T @ operand`, where the lines are the columns of `A`."""

    def scalar(matrix: Compressed, operand: Array) -> Array:
        loop = dot_lines if transpose else combine_lines
        return loop(matrix, operand, None, jnp.int32(matrix.num_lines))

    return by_platform(matrix, operand, scalar=scalar, wide=partial(wide_product, transpose))


@partial(product.defjvp, symbolic_zeros=True)
def _product_jvp(transpose: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    # Scalar loops cannot be transposed, so tangents take the wide form.
    (matrix, operand), (d_matrix, d_operand) = primals, tangents
    result = product(transpose, matrix, operand)
    terms = []
    if not isinstance(d_operand, SymbolicZero):
        terms.append(wide_product(transpose, matrix, d_operand))
    if not isinstance(d_matrix.values, SymbolicZero):
        terms.append(wide_product(transpose, matrix._replace(values=d_matrix.values), operand))
    return result, sum(terms[1:], terms[0])
