"""Rows of a block diagonal matrix, at a cost that follows their block."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._control import fori_loop
from jaxprox._pytree import Struct
from jaxprox.linalg._kernel import cut, paste, plus, read, write
from jaxprox.linalg._triangle import block_ranges, lower, order_of, tile_of

Carry = TypeVar("Carry")


class DiagonalBlocks(Struct):
    """Row `i` lies in the block from `starts[i]` to `stops[i]`. Matrices are padded to tiles.

    All methods but `of` and `within` are for use inside a kernel.
    """

    starts: Array
    stops: Array

    @staticmethod
    def of(triangle: Array) -> "DiagonalBlocks":
        return DiagonalBlocks(*block_ranges(lower(triangle, order_of(triangle))))

    @property
    def order(self) -> int:
        return len(self.starts)

    @property
    def width(self) -> int:
        return tile_of(self.order)

    def within(self, matrix: Array) -> Array:
        """`matrix` with zeros outside the blocks."""
        starts, stops = (
            jnp.pad(a, (0, len(matrix) - self.order)) for a in (self.starts, self.stops)
        )
        columns = jnp.arange(len(matrix), dtype=jnp.int32)[None]
        return jnp.where((columns >= starts[:, None]) & (columns < stops[:, None]), matrix, 0)

    def each(self, i: Array, visit: Callable[[Array, Carry], Carry], start: Carry) -> Carry:
        """Visit every index in the block of `i`."""
        return fori_loop(read(self.starts, i), read(self.stops, i), visit, start)

    def runs(
        self, i: Array, visit: Callable[[Array, Array], Array], start: Array, needed: Any = True
    ) -> Array:
        """Visit the first index of every run of `width` that meets the block of `i`."""
        first = lax.div(read(self.starts, i), jnp.int32(self.width))
        stop = lax.div(read(self.stops, i) + self.width - 1, jnp.int32(self.width))
        return fori_loop(
            first, jnp.where(needed, stop, 0), lambda run, at: visit(run * self.width, at), start
        )

    def listed(self, i: Array, mask: Array) -> tuple[Array, Array]:
        """The indices in the block of `i` where `mask` holds, and their number."""

        def visit(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            return write(carry[0], carry[1], k), plus(carry[1], read(mask, k))

        return self.each(i, visit, (jnp.zeros(mask.size, jnp.int32), jnp.int32(0)))

    def add_row(self, i: Array, scale: Array, matrix: Array, k: Array, vector: Array) -> Array:
        """`vector + scale · matrix[k]`, for a `k` in the block of `i`. A zero `scale` is free."""

        def add(start: Array, vector: Array) -> Array:
            change = scale * cut(matrix, (k, start), (1, self.width))[0]
            return paste(vector, cut(vector, (start,), (self.width,)) + change, (start,))

        return self.runs(i, add, vector, scale != 0)

    def write_cross(self, i: Array, values: Array, matrix: Array) -> Array:
        """`matrix` with `values` as its row and its column `i`, within their block."""

        def visit(k: Array, matrix: Array) -> Array:
            value = cut(values, (k,), (1,))[None]
            return paste(paste(matrix, value, (i, k)), value, (k, i))

        return self.each(i, visit, matrix)
