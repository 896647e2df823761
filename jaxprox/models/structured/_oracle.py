"""The state of each factor that has the least energy, once messages are added."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._control import while_loop
from jaxprox._pytree import Struct

_MAX_SCANNED = 2**11


class Oracle(Struct):
    """Each table as a matrix: the first axis against all others.

    A small one is read whole. A large one is read a row and a column at a time, the most promising
    first, until what is left cannot hold anything better. That is exact, and since few messages
    are negative it ends after a few turns.
    """

    rows: Array
    columns: Array | None
    row_minima: Array

    @staticmethod
    def of(tables: Array) -> "Oracle":
        rows = tables.reshape(*tables.shape[:2], -1)
        large = math.prod(tables.shape[1:]) > _MAX_SCANNED
        return Oracle(rows, rows.swapaxes(1, 2) if large else None, rows.min(axis=2))

    def __call__(self, table_of: Array, messages: Sequence[Array]) -> tuple[Array, Array]:
        """The least energies, and their states as order × factors."""
        down, across = messages[0], jnp.zeros_like(messages[0][:, :1])
        for message in messages[1:]:
            across = (across[:, :, None] + message[:, None]).reshape(len(down), -1)
        row = (self._scan if self.columns is None else self._search)(table_of, down, across)
        line = self.rows[table_of, row] + across
        column = lax.argmin(line, 1, jnp.int32)
        rest = jnp.unravel_index(column, [message.shape[1] for message in messages[1:]] or [1])
        states = jnp.stack([row, *rest][: len(messages)]).astype(jnp.int32)
        return _pick(down, row) + _pick(line, column), states

    def _scan(self, table_of: Array, down: Array, across: Array) -> Array:
        tables = self.rows if len(self.rows) == 1 else self.rows[table_of]
        return lax.argmin(jnp.min(tables + across[:, None], axis=2) + down, 1, jnp.int32)

    def _search(self, table_of: Array, down: Array, across: Array) -> Array:
        columns = self.columns
        assert columns is not None

        def read(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            best, chosen, hopes, unread = carry
            i, j = (lax.argmin(values, 1, jnp.int32) for values in (hopes, unread))
            line = columns[table_of, j] + down
            in_row = jnp.min(self.rows[table_of, i] + across, axis=1) + _pick(down, i)
            other = lax.argmin(line, 1, jnp.int32)
            for value, row in ((in_row, i), (_pick(line, other) + _pick(across, j), other)):
                best, chosen = jnp.minimum(value, best), jnp.where(value < best, row, chosen)
            return best, chosen, _struck(hopes, i), _struck(unread, j)

        def running(carry: tuple[Array, ...]) -> Array:
            best, _, hopes, unread = carry
            return jnp.any(hopes.min(axis=1) + unread.min(axis=1) < best)

        nothing = jnp.full_like(down[:, 0], jnp.inf), jnp.zeros_like(table_of)
        return while_loop(running, read, (*nothing, down + self.row_minima[table_of], across))[1]


def _pick(values: Array, places: Array) -> Array:
    return jnp.take_along_axis(values, places[:, None], 1, mode="clip")[:, 0]


def _struck(values: Array, places: Array) -> Array:
    return jnp.where(jnp.arange(values.shape[1]) == places[:, None], jnp.inf, values)
