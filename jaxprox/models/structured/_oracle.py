"""The state of each factor that has the least energy, once messages are added."""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._base import Struct, read, while_loop, write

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
        search = Oracle._scan if self.columns is None else jax.vmap(_best_row, (None, 0, 0, 0))
        row = search(self, table_of, down, across)
        energies = self.rows[table_of, row] + across
        column = lax.argmin(energies, 1, jnp.int32)
        rest = jnp.unravel_index(column, [message.shape[1] for message in messages[1:]] or [1])
        states = jnp.stack([row, *rest][: len(messages)]).astype(jnp.int32)
        return _pick(down, row) + _pick(energies, column), states

    def _scan(self, table_of: Array, down: Array, across: Array) -> Array:
        tables = self.rows if len(self.rows) == 1 else self.rows[table_of]
        return lax.argmin(jnp.min(tables + across[:, None], axis=2) + down, 1, jnp.int32)


def _best_row(oracle: Oracle, table: Array, down: Array, across: Array) -> Array:
    rows, columns = oracle.rows, cast(Array, oracle.columns)

    def least(values: Array) -> tuple[Array, Array]:
        return read(values, place := lax.argmin(values, 0, jnp.int32)), place

    def turn(at: _Reading) -> _Reading:
        best, chosen, i, j = at.best, at.chosen, at.row[1], at.column[1]
        in_row = least(rows[table, i] + across)[0] + read(down, i)
        in_column, other = least(columns[table, j] + down)
        for value, row in ((in_row, i), (in_column + read(across, j), other)):
            best, chosen = jnp.minimum(value, best), jnp.where(value < best, row, chosen)
        bounds, unread = write(at.bounds, i, never), write(at.unread, j, never)
        return _Reading(best, chosen, bounds, unread, least(bounds), least(unread))

    bounds, never = down + read(oracle.row_minima, table), jnp.full((), jnp.inf, down.dtype)
    start = _Reading(never, jnp.int32(0), bounds, across, least(bounds), least(across))
    return while_loop(lambda at: at.row[0] + at.column[0] < at.best, turn, start).chosen


class _Reading(NamedTuple):
    """Branch and bound: an unread entry is at least its row's bound plus its column's message."""

    best: Array
    chosen: Array
    bounds: Array
    unread: Array
    row: tuple[Array, Array]  # the least bound, and its place
    column: tuple[Array, Array]


def _pick(values: Array, places: Array) -> Array:
    return jnp.take_along_axis(values, places[:, None], 1, mode="clip")[:, 0]
