"""The active factors of one `Factors`, in blocks."""

import functools
import itertools
import math
from collections.abc import Callable
from numbers import Integral
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._base import Struct, count, fori_loop, read, write
from jaxprox.models.structured._block import Block
from jaxprox.models.structured._graph import Factors

Carry = TypeVar("Carry")

_BLOCK = 2048


class Family(Struct):
    """The first `size` places of `blocks` hold the active factors, in the order they joined.

    Very many binary factors start inactive. Such a one sends no messages, and its beliefs are the
    product of its variables'. It joins when that product is no longer optimal for its table. Other
    factors are all active, in one block.
    """

    blocks: Block
    size: Array
    members: Array
    active: Array

    @staticmethod
    def start(factors: Factors, assignment: Array, max_active: int) -> "Family":
        number, shape = len(factors.scopes), factors.tables.shape[1:]
        slots = math.prod(shape)
        if slots > max_active + 1:  # a basic solution needs no more, and one slot is for a newcomer
            slots = min(max_active, sum(shape) - len(shape) + 2, slots - 1)
        lazy = max(shape) <= 2 and len(shape) <= 3 and slots == math.prod(shape) and number > _BLOCK
        members = jnp.arange(_BLOCK if lazy else number, dtype=jnp.int32)
        block, copies = Block.start(factors, members, assignment, slots), -(-number // members.size)
        blocks = jax.tree.map(lambda a: jnp.broadcast_to(a, (copies, *a.shape)), block)
        members = jnp.zeros(number + copies * _BLOCK, jnp.int32) if lazy else members
        return Family(blocks, jnp.int32(0 if lazy else number), members, jnp.full(number, not lazy))

    @property
    def is_lazy(self) -> bool:
        return len(self.blocks.mass) > 1

    def fold(self, visit: Callable[[Block, Array, Carry], Carry], carry: Carry) -> Carry:
        """`carry = visit(block, which of its factors are active, carry)` for the blocks in use."""
        return self._loop(0, lambda k, at: visit(_block(self.blocks, k), self._live(k), at), carry)

    def mapped(self, change: Callable[[Block], Block]) -> "Family":
        return self._rewritten(0, lambda k, block: change(block))

    def grown(self, factors: Factors, x: Array) -> "Family":
        """Activate each factor for which the variables' beliefs are not optimal."""
        if not self.is_lazy:
            return self
        joining = ~self.active & _is_violated(factors, x)
        new = jnp.flatnonzero(joining, size=joining.size, fill_value=0).astype(jnp.int32)
        members = lax.dynamic_update_slice(self.members, new, (self.size,))
        assignment = x.argmax(1)

        def filled(k: Array, block: Block) -> Block:
            ids = lax.dynamic_slice_in_dim(members, k * _BLOCK, _BLOCK)
            new = Block.start(factors, ids, assignment, self.blocks.mass.shape[1])
            return _either(self._live(k), block, new)

        family = Family(self.blocks, self.size + count(joining), members, self.active | joining)
        return family._rewritten(self.size // _BLOCK, filled)

    def inactive_minima(self, factors: Factors) -> Array:
        """The least energy of each inactive factor, and zeros."""
        if not self.is_lazy:
            return jnp.zeros(0, factors.tables.dtype)
        least = factors.tables.reshape(len(factors.tables), -1).min(axis=1)
        return jnp.where(self.active, 0, least[factors.table_of])

    def _live(self, k: Array | int) -> Array:
        width = self.blocks.mass.shape[-1]
        if not self.is_lazy:
            return jnp.ones(width, bool)
        return k * width + jnp.arange(width, dtype=jnp.int32) < self.size

    def _loop(self, first: Array | int, body: Callable[..., Carry], carry: Carry) -> Carry:
        if not self.is_lazy:
            return body(0, carry)
        return fori_loop(jnp.int32(first), -(-self.size // _BLOCK), body, carry)

    def _rewritten(self, first: Array | int, change: Callable[[Array, Block], Block]) -> "Family":
        def store(k: Array, carry: tuple[Block, Block]) -> tuple[Block, Block]:
            blocks = jax.tree.map(lambda a, new: write(a, k, new), carry[0], change(k, carry[1]))
            # A read before the write would make XLA copy all blocks.
            return blocks, _block(blocks, k + 1)

        start = self.blocks, _block(self.blocks, first)
        return self._replace(blocks=self._loop(first, store, start)[0])


def check_slots(max_active: int) -> None:
    if not isinstance(max_active, Integral) or max_active < 3:
        raise ValueError(f"max_active must be a whole number of at least 3, not {max_active!r}.")


def _block(blocks: Block, k: Array | int) -> Block:
    return jax.tree.map(lambda a: read(a, k), blocks)


def _is_violated(factors: Factors, x: Array) -> Array:
    """Whether the variables allow a state that is not among the table's best."""
    tables = factors.tables.reshape(len(factors.tables), -1)
    worse = (tables > tables.min(axis=1, keepdims=True)).reshape(factors.tables.shape)
    shape, found = worse.shape[1:], jnp.zeros(len(factors.scopes), bool)
    held = [
        [(x[:, s] > 0)[scope] for s in range(size)]
        for scope, size in zip(factors.scopes.T, shape, strict=True)
    ]
    for state in itertools.product(*map(range, shape)):
        allowed = functools.reduce(jnp.logical_and, map(list.__getitem__, held, state))
        found |= allowed & worse[:, *state][factors.table_of]
    return found


def _either(keep: Array, old: Block, new: Block) -> Block:
    def by_row(a: Array, b: Array) -> Array:
        return jnp.where(keep.reshape(-1, *[1] * (a.ndim - 1)), a, b)

    rows = jax.tree.map(by_row, *(b._replace(states=None, mass=None) for b in (old, new)))
    return rows._replace(states=new.states, mass=jnp.where(keep, old.mass, new.mass))
