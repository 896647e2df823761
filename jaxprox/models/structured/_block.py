"""The beliefs of some factors, each held on a few active states."""

import functools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._base import Struct, cond, fori_loop
from jaxprox.models.structured._graph import Factors
from jaxprox.models.structured._oracle import Oracle

_TRANSFERS = 2
_SEARCH_EVERY = 3  # steps, for a large table, whose search costs several times the rest of a step


class Block(Struct):
    """
    Attributes:
        states: Order × slots × factors. Factors come last, so that the arithmetic is wide.
        mass: Slots × factors. A slot without any is free.
        marginals: For each axis, factors × states: the mass by the state of that variable.
        multipliers: Likewise, of the constraint that those equal the variable's own beliefs.
    """

    scopes: Array
    table_of: Array
    states: Array
    mass: Array
    marginals: tuple[Array, ...]
    multipliers: tuple[Array, ...]

    @staticmethod
    def start(factors: Factors, members: Array, assignment: Array, slots: int) -> "Block":
        """All mass on the assignment, or on the table's best state where that is forbidden."""
        scopes, table_of = factors.scopes[members], factors.table_of[members]
        shape = factors.tables.shape[1:]
        wanted = jnp.minimum(assignment[scopes], np.array([shape], assignment.dtype) - 1).T
        best = factors.tables.reshape(len(factors.tables), -1).argmin(axis=1)[table_of]
        allowed = factors._at(table_of, list(wanted)) < jnp.inf
        fallback = jnp.stack(jnp.unravel_index(best, shape)).astype(wanted.dtype)
        chosen = jnp.where(allowed[None], wanted, fallback)[:, None]
        if slots == math.prod(shape):
            states = jnp.asarray(np.indices(shape).reshape(len(shape), -1, 1), chosen.dtype)
            mass = jnp.all(states == chosen, axis=0)
        else:
            states, mass = chosen, jnp.zeros((slots, members.size), bool).at[0].set(True)
        states = jnp.broadcast_to(states, (len(shape), *mass.shape)).astype(jnp.int32)
        mass = mass.astype(factors.tables.dtype)
        marginals = marginalised(states, mass, shape)
        return Block(scopes, table_of, states, mass, marginals, tuple(0 * m for m in marginals))

    def beliefs_of(self, x: Array) -> list[Array]:
        """The variables' own beliefs, shaped like the marginals."""
        return [
            x[:, : marginal.shape[1]].at[scope].get(mode="clip")
            for scope, marginal in zip(self.scopes.T, self.marginals, strict=True)
        ]

    def residuals(self, x: Array) -> list[Array]:
        return [m - own for m, own in zip(self.marginals, self.beliefs_of(x), strict=True)]

    def moved(self, x: Array, rho: Array) -> tuple[Array, ...]:
        """The multipliers after a step of dual ascent."""
        return tuple(m + rho * r for m, r in zip(self.multipliers, self.residuals(x), strict=True))

    def advanced(
        self, factors: Factors, oracle: Oracle, x: Array, rho: Array, damping: Array, number: Array
    ) -> "Block":
        """Move the multipliers, admit the oracle's state, and lower the augmented Lagrangian."""
        block = self._replace(multipliers=self.moved(x, rho))
        messages, shape = block.moved(x, rho), factors.tables.shape[1:]
        if len(self.mass) < math.prod(shape):
            due = oracle.columns is None or number % _SEARCH_EVERY == 0
            new = cond(due, lambda: oracle(self.table_of, messages)[1], lambda: self.states[:, 0])
            block = block._admitting(new)
        incoming = sum(map(at_slots, messages, block.states))
        gradient = factors._at(self.table_of, list(block.states)) + incoming
        mass = _transferred(block.states, block.mass, gradient, rho, damping)
        return block._replace(mass=mass, marginals=marginalised(block.states, mass, shape))

    def _admitting(self, new: Array) -> "Block":
        known = jnp.all(self.states == new[:, None], axis=0).any(axis=0)
        # First in, first out: evict the oldest state without mass, so a new one has time to gain.
        free = self.mass == 0
        slots = jnp.arange(len(free), dtype=jnp.int32)[:, None]
        last = jnp.max(jnp.where(free & ~known[None], slots, -1), axis=0, keepdims=True)

        def shifted(array: Array, first: Array) -> Array:
            before = jnp.concatenate([first[..., None, :], array[..., :-1, :]], axis=-2)
            return jnp.where(slots <= last, before, array)

        return self._replace(
            states=shifted(self.states, new), mass=shifted(self.mass, jnp.zeros_like(self.mass[0]))
        )


def at_slots(values: Array, states: Array) -> Array:
    """From factors × states to slots × factors."""
    starts = jnp.arange(len(values), dtype=jnp.uint32) * values.shape[1]
    places = starts[None] + states.astype(jnp.uint32)
    return values.ravel().at[places].get(mode="promise_in_bounds")


def marginalised(states: Array, mass: Array, shape: Sequence[int]) -> tuple[Array, ...]:
    def of_axis(axis: Array, size: int) -> Array:
        places = jnp.arange(size, dtype=jnp.int32)[None]
        terms = (
            jnp.where(s[:, None] == places, m[:, None], 0) for s, m in zip(axis, mass, strict=True)
        )
        return functools.reduce(jnp.add, terms)

    return tuple(map(of_axis, states, shape))


def _transferred(states: Array, mass: Array, gradient: Array, rho: Array, damping: Array) -> Array:
    """Pairwise Frank-Wolfe: move mass from the away state to the best one, by exact line search."""

    def least(values: Array) -> tuple[Array, Array, list[Array]]:
        """The minimum over the slots, its mask and its state. Unrolled, so that XLA fuses it."""
        value, slot, state = values[0], jnp.zeros(values.shape[1], jnp.int32), list(states[:, 0])
        for k in range(1, len(values)):
            lower = values[k] < value
            value, slot = jnp.where(lower, values[k], value), jnp.where(lower, k, slot)
            state = [
                jnp.where(lower, axis[k], old) for axis, old in zip(states, state, strict=True)
            ]
        return value, jnp.arange(len(values), dtype=jnp.int32)[:, None] == slot[None], state

    def transfer(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        mass, gradient = carry
        low, gains, toward = least(gradient)
        high, loses, away = least(jnp.where(mass > 0, -gradient, jnp.inf))
        direction = gains.astype(mass.dtype) - loses.astype(mass.dtype)
        change, second_derivative = damping * direction, 2 * damping
        for axis, to, off in zip(states, toward, away, strict=True):
            joins, leaves = ((axis == end[None]).astype(mass.dtype) for end in (to, off))
            change += rho * (joins - leaves)
            second_derivative += 2 * rho * (to != off).astype(mass.dtype)
        length = jnp.where(second_derivative > 0, (-high - low) / second_derivative, 0)
        length = jnp.minimum(length, sum(jnp.where(loses, mass, 0)))[None]
        return mass + length * direction, gradient + length * change

    return fori_loop(0, _TRANSFERS, transfer, (mass, gradient))[0]
