"""One sweep of block coordinate descent on a linear model, with the true gradient at each visit."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox import prox
from jaxprox._control import fori_loop
from jaxprox.linalg._kernel import by_rows, kernel, read, write
from jaxprox.linalg._matrix import Lines
from jaxprox.linalg._select import count, positions
from jaxprox.losses._linear import LinearLoss
from jaxprox.penalties._separable import Separable
from jaxprox.prox._common import shrink_factor


class Blocks(NamedTuple):
    """Block `b`, for `b < number`, is `members[starts[b]:starts[b + 1]]`."""

    members: Array
    starts: Array
    number: Array

    @staticmethod
    def of(penalty: Separable) -> "Blocks":
        size = penalty.l1.size
        slots = jnp.arange(size + 1, dtype=jnp.int32)
        if penalty.groups is None:
            return Blocks(slots[:-1], slots, jnp.int32(size))
        labels, members = lax.sort_key_val(penalty.groups, slots[:-1])
        edges = jnp.diff(labels, prepend=-1, append=size) != 0
        return Blocks(members, positions(edges), count(edges) - 1)

    def first_members(self) -> Array:
        return self.members[self.starts[:-1]]


class Sequences(NamedTuple):
    """The two sequences of Fercoq and Richtárik, each with its product with `X`.

    The gradient is taken at `lead + weight² · lag`. Without acceleration there is only `lead`.
    """

    lead: Array
    lead_products: Array
    lag: Any = None
    lag_products: Any = None
    weight: Any = None

    def accelerated(self, blocks: Blocks) -> "Sequences":
        first = 1 / blocks.number.astype(self.lead.dtype)
        lag, products = map(jnp.zeros_like, self[:2])
        return self._replace(lag=lag, lag_products=products, weight=first)

    def iterate(self) -> Array:
        if self.lag is None:
            return self.lead
        return self.lead + self.weight**2 / (1 - self.weight) * self.lag  # the last weight's square


@kernel
def sweep(
    columns: Lines,
    loss: LinearLoss,
    shares: Array,
    intercept: Array,
    penalty: Separable,
    curvatures: Array,
    blocks: Blocks,
    visits: Array,
    start: Sequences,
) -> Sequences:
    """Visit `blocks.number` blocks. `shares` weigh the rows; `curvatures` are equal in a block."""
    outputs = loss.y[0].size

    def visit(turn: Array, carry: tuple[Sequences, Array]) -> tuple[Sequences, Array]:
        (at, scratch), block = carry, read(visits, turn)
        first, stop = read(blocks.starts, block), read(blocks.starts, block + 1)
        leader = read(blocks.members, first)
        softness = 1 if at.lag is None else blocks.number.astype(at.weight.dtype) * at.weight
        step = 1 / (softness * read(curvatures, leader))

        def slopes(take: Callable[[Array], Array]) -> Array:
            z = take(at.lead_products)
            z += lax.broadcast_to_rank(intercept, z.ndim)
            if at.lag is not None:
                z += at.weight**2 * take(at.lag_products)
            return by_rows(take(shares), loss._replace(y=take(loss.y))._slopes(z))

        # Reading and writing in separate loops keeps XLA from copying the coefficients.
        def aim(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            j = read(blocks.members, k)
            old = read(at.lead, j)
            slope = read(columns.dot_terms(j // outputs, slopes).ravel(), j % outputs)
            new = prox.l1(old - step * slope, step * read(penalty.l1, j))
            new = jnp.where(read(penalty.lower, j) == read(penalty.upper, j), 0, new)
            return write(carry[0], k, jnp.stack([old, new])), carry[1] + new**2

        scratch, squares = fori_loop(first, stop, aim, (scratch, jnp.zeros_like(step)))
        kept: Any = 1
        if penalty.group_weight is not None:
            kept = shrink_factor(jnp.sqrt(squares), step * read(penalty.group_weight, leader))

        def move(k: Array, at: Sequences) -> Sequences:
            j = read(blocks.members, k)
            column, (old, new) = j // outputs, read(scratch, k)
            target = jax.nn.one_hot(j % outputs, outputs, dtype=new.dtype).reshape(
                loss._output_shape
            )
            new *= kept / (1 + step * read(penalty.l2, j))
            new = lax.clamp(read(penalty.lower, j), new, read(penalty.upper, j))
            products = columns.add(column, (new - old) * target, at.lead_products)
            at = at._replace(lead=write(at.lead, j, new), lead_products=products)
            if at.lag is None:
                return at
            change = (softness - 1) / at.weight**2 * (new - old)
            products = columns.add(column, change * target, at.lag_products)
            return at._replace(
                lag=write(at.lag, j, read(at.lag, j) + change), lag_products=products
            )

        at = fori_loop(first, stop, move, at)
        if at.lag is not None:
            at = at._replace(weight=2 * at.weight / (at.weight + jnp.sqrt(at.weight**2 + 4)))
        return at, scratch

    scratch = jnp.zeros((start.lead.size, 2), shares.dtype)
    return fori_loop(jnp.int32(0), blocks.number, visit, (start, scratch))[0]
