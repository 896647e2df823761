"""Chosen entries of a symmetric matrix, and products whose cost follows their number."""

import jax.numpy as jnp
from jax import Array

from jaxprox._control import cond, fori_loop
from jaxprox._pytree import Struct
from jaxprox.linalg._diagonal_blocks import DiagonalBlocks
from jaxprox.linalg._elimination import sandwich
from jaxprox.linalg._kernel import by_platform, cut, kernel, paste, read, write
from jaxprox.linalg._select import positions
from jaxprox.linalg._triangle import BAND, lower, order_of, row_start

_DENSE_SHARE = 0.2  # from here on, products of whole matrices are faster


class Entries(Struct):
    """Row `i` of a triangle has the chosen positions `slots[starts[i]:starts[i + 1]]`.

    They lie within `blocks`, as do the entries of the padded matrices that the methods take.
    """

    slots: Array
    starts: Array
    blocks: DiagonalBlocks

    @staticmethod
    def of(chosen: Array) -> "Entries":
        counts = lower(chosen, order_of(chosen)).sum(axis=1, dtype=jnp.int32)
        starts = jnp.pad(jnp.cumsum(counts), (1, 0))
        return Entries(positions(chosen), starts, DiagonalBlocks.of(chosen))

    def sandwich(self, outer: Array, triangle: Array) -> Array:
        """`outer · M · outer` at the chosen entries, for an `M` that is zero at the others."""

        def scalar(entries: Entries, outer: Array, triangle: Array) -> Array:
            return cond(
                entries.starts[-1] > int(_DENSE_SHARE * triangle.size),
                lambda: sandwich(outer, triangle),
                lambda: _sandwich(entries, outer, triangle),
            )

        return by_platform(
            self, outer, triangle, scalar=scalar, wide=lambda _, *rest: sandwich(*rest)
        )

    # The rest is for use inside a kernel.

    def count(self, i: Array) -> Array:
        return read(self.starts, i + 1) - read(self.starts, i)

    def at(self, i: Array, position: Array) -> tuple[Array, Array]:
        """The place in the triangle, and the column, of one of row `i`'s entries."""
        slot = read(self.slots, read(self.starts, i) + position)
        return slot, slot - row_start(i)

    def columns(self, first: Array, matrix: Array) -> Array:
        """`BAND` columns as rows. They share cache lines, so that costs little more than one."""

        def copy(run: Array, band: Array) -> Array:
            piece = cut(matrix, (run * self.blocks.width, first), (self.blocks.width, BAND))
            return paste(band, piece.T, (jnp.int32(0), run * self.blocks.width))

        last = jnp.minimum(first + BAND, self.blocks.order) - 1
        start = read(self.blocks.starts, first) // self.blocks.width
        stop = (read(self.blocks.stops, last) - 1) // self.blocks.width + 1
        return fori_loop(start, stop, copy, jnp.zeros_like(matrix[:BAND]))

    def dot(self, i: Array, matrix: Array, j: Array, band: Array) -> Array:
        """`matrix[j]` times the column `i` in `band`, for a `j` in the block of `i`."""

        def add(start: Array, total: Array) -> Array:
            row = cut(matrix, (j, start), (1, self.blocks.width))
            terms = row * cut(band, (i % BAND, start), (1, self.blocks.width))
            return total + sum(jnp.split(terms[0], self.blocks.width // BAND))

        return self.blocks.runs(i, add, jnp.zeros(BAND, band.dtype)).sum()

    def add_to_band(self, i: Array, j: Array, scale: Array, right: Array, band: Array) -> Array:
        """What `add` does to the columns around `i`."""
        first, zero = i - i % BAND, jnp.int32(0)
        for target, source in ((i, j), (j, i)):
            column = cut(band, (zero, target), (BAND, 1))
            column += scale * cut(right, (source, first), (1, BAND)).T
            band = paste(band, column, (zero, target))
        return band

    def add(self, i: Array, j: Array, scale: Array, right: Array, product: Array) -> Array:
        """`product + scale · (eᵢeⱼᵀ + eⱼeᵢᵀ) · right`, at no cost where `scale` is zero."""

        def add(start: Array, product: Array) -> Array:
            for target, source in ((i, j), (j, i)):
                run = cut(product, (target, start), (1, self.blocks.width))
                run += scale * cut(right, (source, start), (1, self.blocks.width))
                product = paste(product, run, (target, start))
            return product

        return self.blocks.runs(i, add, product, scale != 0)


@kernel
def _sandwich(entries: Entries, outer: Array, triangle: Array) -> Array:
    zero, order = jnp.int32(0), jnp.int32(order_of(triangle))

    def add_row(i: Array, product: Array) -> Array:
        def add(position: Array, product: Array) -> Array:
            slot, j = entries.at(i, position)
            return entries.add(
                i, j, jnp.where(i == j, 0.5, 1) * read(triangle, slot), outer, product
            )

        return fori_loop(zero, entries.count(i), add, product)

    product = fori_loop(zero, order, add_row, jnp.zeros_like(outer))

    def fill_band(number: Array, result: Array) -> Array:
        band = entries.columns(number * BAND, product)

        def fill_row(i: Array, result: Array) -> Array:
            def fill(position: Array, result: Array) -> Array:
                slot, j = entries.at(i, position)
                return write(result, slot, entries.dot(i, outer, j, band))

            return fori_loop(zero, entries.count(i), fill, result)

        return fori_loop(number * BAND, jnp.minimum(number * BAND + BAND, order), fill_row, result)

    return fori_loop(zero, (order - 1) // BAND + 1, fill_band, jnp.zeros_like(triangle))
