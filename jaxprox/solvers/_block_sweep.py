"""One sweep of block coordinate descent on a linear model, with the true gradient at each visit."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox import prox
from jaxprox._base import count, fori_loop, inner, write
from jaxprox._engine import call, kernel
from jaxprox.linalg import ColumnReader
from jaxprox.losses import FlatLinearLoss
from jaxprox.penalties import Separable
from jaxprox.prox import safe_sqrt, shrink_factor, unblocked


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
        starts = jnp.flatnonzero(edges, size=edges.size, fill_value=0).astype(jnp.int32)
        return Blocks(members, starts, count(edges) - 1)

    def first_members(self) -> Array:
        return self.members[self.starts[:-1]]


class Sequences(NamedTuple):
    """The two sequences of Fercoq and Richtárik, each with its product with `X`.

    The gradient is taken at `lead + weight² · lag`. Without acceleration there is only `lead`,
    whose products include the loss's offset.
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


class Sweep(NamedTuple):
    """What a sweep holds fixed. `lipschitz` are equal within a block."""

    columns: ColumnReader
    loss: FlatLinearLoss
    intercept: Array
    penalty: Separable
    lipschitz: Array
    blocks: Blocks
    visits: Array

    def run(self, start: Sequences) -> Sequences:
        """Visit the first `blocks.number` of `visits`."""
        known = self.loss.loss._engine_name is not None and not self.loss.loss._couples_rows
        return (_either if known else _in_jax)(self, start)


def _on_engine(sweep: Sweep, start: Sequences) -> Sequences:
    # The products already hold the offset, and the intercept is not fitted here.
    rows = {"fit_intercept": False, "offset": None, "sample_weight": sweep.loss.row_weights()}
    found = call(
        "block_sweep",
        **sweep.loss.loss._for_engine() | rows | sweep.penalty.for_engine() | start._asdict(),
        columns=sweep.columns,
        intercept=sweep.intercept,
        group_weight=sweep.penalty.group_weight,
        lipschitz=sweep.lipschitz,
        members=sweep.blocks.members,
        starts=sweep.blocks.starts,
        num_blocks=sweep.blocks.number,
        visits=sweep.visits,
    )
    return Sequences(**{k: found[k] for k, given in start._asdict().items() if given is not None})


def _in_jax(sweep: Sweep, start: Sequences) -> Sequences:
    """A visit is a few operations on whole columns, and has to wait for the one before."""
    penalty, blocks, outputs = sweep.penalty, sweep.blocks, sweep.loss.num_targets

    def column(j: Array) -> Array:
        """The change of the products for a unit change of coordinate `j`."""
        line = sweep.columns.column(j // outputs)
        target = jax.nn.one_hot(j % outputs, outputs, dtype=line.dtype)
        return jnp.outer(line, target).reshape(start.lead_products.shape)

    def visit(turn: Array, carry: tuple[Sequences, Array]) -> tuple[Sequences, Array]:
        (at, aims), block = carry, sweep.visits[turn]
        first, stop = blocks.starts[block], blocks.starts[block + 1]
        softness = 1 if at.lag is None else blocks.number.astype(at.weight.dtype) * at.weight
        step = 1 / (softness * sweep.lipschitz[leader := blocks.members[first]])
        z = at.lead_products + (0 if at.lag is None else at.weight**2 * at.lag_products)
        row_gradient = sweep.loss.row_gradient_at(
            z + lax.broadcast_to_rank(sweep.intercept, z.ndim)
        )

        def aim(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            j = blocks.members[k]
            old, gradient = at.lead[j], inner(column(j), row_gradient)
            new = prox.l1(old - step * gradient, step * penalty.l1[j])
            new = unblocked(new, penalty.lower[j], penalty.upper[j])
            return write(carry[0], k, jnp.stack([old, new])), carry[1] + new**2

        aims, squares = fori_loop(first, stop, aim, (aims, jnp.zeros_like(step)), len(aims))
        kept: Any = 1
        if penalty.group_weight is not None:
            kept = shrink_factor(safe_sqrt(squares), step * penalty.group_weight[leader])

        def move(k: Array, at: Sequences) -> Sequences:
            j, (old, new) = blocks.members[k], aims[k]
            new *= kept / (1 + step * penalty.l2[j])
            new = jnp.clip(new, penalty.lower[j], penalty.upper[j])
            products = at.lead_products + (new - old) * column(j)
            at = at._replace(lead=write(at.lead, j, new), lead_products=products)
            if at.lag is None:
                return at
            change = (softness - 1) / at.weight**2 * (new - old)
            products = at.lag_products + change * column(j)
            return at._replace(lag=at.lag.at[j].add(change), lag_products=products)

        at = fori_loop(first, stop, move, at, len(aims))
        if at.lag is not None:
            at = at._replace(weight=2 * at.weight / (at.weight + jnp.sqrt(at.weight**2 + 4)))
        return at, aims

    aims = jnp.zeros((start.lead.size, 2), start.lead.dtype)
    return fori_loop(jnp.int32(0), blocks.number, visit, (start, aims), len(aims))[0]


_either = kernel(_on_engine)(_in_jax)
