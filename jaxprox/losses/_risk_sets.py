"""Who is still at risk at each time, and the sums over those rows in linear time."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._base import Struct, fori_loop, inspectable
from jaxprox.prox import segment_sum


class RiskSets(Struct):
    """The rows by stratum, and in each from the latest time to the earliest.

    A row's risk set is its stratum up to the last row of its time. All fields are in this order.

    Attributes:
        order: The number of the row at each place.
        last: The last place with the same stratum and time.
        strata: Numbered from zero.
        exits: If rows have a start, the first place whose time is not after it. A row is then in
            no risk set from there on.
    """

    order: Array
    last: Array
    strata: Array
    exits: Array | None = None

    @staticmethod
    def of(time: Any, strata: Any, start: Any = None) -> "RiskSets":
        size, parts = len(time), [time] if start is None else [time, start]
        xp = np if all(inspectable(a)[0] is np for a in (*parts, strata)) else jnp
        if xp is jnp and all(isinstance(a, np.ndarray) for a in parts):
            # Ranks, which JAX does not round to ties.
            parts = list(np.unique(np.ravel(parts), return_inverse=True)[1].reshape(-1, size))
        time, strata = xp.asarray(parts[0]), xp.asarray(strata)
        order = xp.lexsort((time, strata))[::-1]
        time, strata, exits = time[order], strata[order], None
        if start is not None:
            both = xp.concatenate([time, xp.asarray(parts[1])[order]])
            merged = xp.lexsort((both, xp.tile(strata, 2)))
            not_later = xp.cumsum(merged < size)[xp.argsort(merged)[size:]]
            exits = xp.maximum(size - not_later, xp.arange(size) + 1).astype(np.int32)
        new_stratum = xp.append(False, strata[1:] != strata[:-1])
        times = xp.cumsum(new_stratum | xp.append(False, time[1:] != time[:-1]))
        fields = order, xp.searchsorted(times, times, "right") - 1, xp.cumsum(new_stratum)
        return RiskSets(*(field.astype(np.int32) for field in fields))._replace(exits=exits)

    def by_rows(self) -> tuple[Array, Array, Array]:
        """A time, a stratum and a start for each row, which give these sets."""
        exits = jnp.full_like(self.last, len(self.last)) if self.exits is None else self.exits
        return -self.by_row(self.last), self.by_row(self.strata), -self.by_row(exits)

    def take(self, rows: Array) -> "RiskSets":
        time, strata, start = (part[rows] for part in self.by_rows())
        return RiskSets.of(time, strata, None if self.exits is None else start)

    def by_row(self, values: Array) -> Array:
        return jnp.zeros_like(values).at[self.order].set(values, unique_indices=True)

    def tied(self, values: Any) -> Any:
        """At each place, the sum over its time."""
        if isinstance(values, np.ndarray):
            last = np.asarray(self.last)
            return np.bincount(last, values, len(last)).astype(values.dtype)[last]
        # Not a scatter-add, whose order varies on a GPU, so that devices would come to disagree.
        same_time = jnp.diff(self.last, prepend=-1) == 0
        return running_sums(same_time.astype(values.dtype), values)[self.last]

    def gone(self, failed: Any) -> Any:
        """Efron's share of the tied events that each one finds gone: 0, 1/d, …, (d − 1)/d."""
        xp, failed = inspectable(failed)
        seen = failed.astype(np.int32).cumsum()
        later = xp.asarray(seen)[inspectable(self.last)[1]] - seen
        return failed * later.astype(failed.dtype) / xp.maximum(self.tied(failed), 1)


@jax.jit
def running_sums(carried: Array, values: Array) -> Array:
    """`s_i = carried_i · s_{i−1} + values_i`, where `carried_0` is zero."""
    return lax.platform_dependent(carried, values, cpu=_by_substitution, default=_by_doubling)


def _by_substitution(carried: Array, values: Array) -> Array:
    ones, none = jnp.ones_like(values), jnp.zeros_like(values)
    return lax.linalg.tridiagonal_solve(-carried, ones, none, values[:, None])[:, 0]


def _by_doubling(carried: Array, values: Array) -> Array:
    """The scan of Hillis and Steele. An accelerator's tridiagonal solve may loop over all rows."""

    def double(turn: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        factors, sums = state  # what `roll` wraps around meets a factor of zero
        earlier_factors, earlier_sums = (jnp.roll(part, 1 << turn) for part in state)
        return factors * earlier_factors, sums + factors * earlier_sums

    return fori_loop(0, (len(values) - 1).bit_length(), double, (carried, values))[1]


def _interval_sums(values: Array, stops: Array) -> Array:
    """`Σ values[i : stops[i]]`, from windows that double. A difference of sums would cancel."""
    places = jnp.arange(len(values), dtype=stops.dtype)

    def add(bit: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (windows, sums), (first, used) = state, _window(places, stops, bit)
        return windows + jnp.roll(windows, -(1 << bit)), sums + jnp.where(used, windows[first], 0)

    return fori_loop(0, len(values).bit_length(), add, (values, jnp.zeros_like(values)))[1]


def _covering_sums(values: Array, stops: Array) -> Array:
    """At each `j`, the sum over the `i` with `i ≤ j < stops[i]`: `_interval_sums` transposed."""
    places, bits = jnp.arange(size := len(values), dtype=stops.dtype), len(values).bit_length()

    def add(turn: Array, windows: Array) -> Array:
        first, used = _window(places, stops, bit := bits - 1 - turn)
        own = segment_sum(values, jnp.where(used, first, size), size)
        return windows + jnp.roll(windows, 1 << bit) + own

    return fori_loop(0, bits, add, jnp.zeros_like(values))


def _window(starts: Array, stops: Array, bit: Array) -> tuple[Array, Array]:
    """An interval has a window of `2^bit` places for each bit of its length."""
    width, lengths = (1 << jnp.asarray(bit)).astype(stops.dtype), stops - starts
    return starts + lengths % width, lengths & width > 0


class Hazards(Struct):
    """The rows at given predictions. Each time has a unit of its own, so that nothing overflows.

    Attributes:
        logs: The logarithm of each hazard, in the unit of its time.
        carried: Turns the unit of the place before into this one's. It is zero between strata.
        failed: 1 for an event that has weight, and else 0.
    """

    sets: RiskSets
    logs: Array
    carried: Array
    failed: Array
    gone: Array

    @staticmethod
    def of(sets: RiskSets, z: Array, failed: Array, gone: Array) -> "Hazards":
        fixed = lax.stop_gradient(z - z.min())
        # Lifting each stratum above those before it starts the running maximum anew.
        lift = (fixed.max() + 1) * sets.strata.astype(z.dtype)
        ends = sets.last
        if sets.exits is not None:  # rows leave too, so a stratum has one unit
            ends = jnp.searchsorted(sets.strata, sets.strata, "right") - 1
        unit = (lax.cummax(fixed + lift) - lift)[ends] + lax.stop_gradient(z.min())
        goes_on = jnp.diff(sets.strata, prepend=-1) == 0
        carried = jnp.where(goes_on, jnp.exp(jnp.minimum(jnp.roll(unit, 1) - unit, 0)), 0)
        return Hazards(sets, z - unit, carried, failed, gone)

    def at_risk(self, values: Array) -> Array:
        """For each event, the sum over its risk set."""
        if self.sets.exits is None:
            running = running_sums(self.carried, values)
        else:
            running = _covering_sums(values, self.sets.exits)
        return running[self.sets.last] - self.gone * self.sets.tied(self.failed * values)

    def exposed_to(self, values: Array) -> Array:
        """For each row, the sum over the events at which it is at risk: `at_risk` transposed."""
        ends_a_time = jnp.diff(self.sets.last, append=-1) != 0
        at_last = jnp.where(ends_a_time, self.sets.tied(values), 0)
        if self.sets.exits is None:
            running = running_sums(jnp.roll(self.carried, -1)[::-1], at_last[::-1])[::-1]
        else:
            running = _interval_sums(at_last, self.sets.exits)
        return running - self.failed * self.sets.tied(self.gone * values)
