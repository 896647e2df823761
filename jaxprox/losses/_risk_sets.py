"""Who is still at risk at each time, and the sums over those rows in linear time."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._base import Struct, inspectable


class RiskSets(Struct):
    """The rows by stratum, and in each from the latest time to the earliest.

    A row's risk set is its stratum up to the last row of its time. All fields are in this order.

    Attributes:
        order: The number of the row at each place.
        last: The last place with the same stratum and time.
        strata: Numbered from zero.
    """

    order: Array
    last: Array
    strata: Array

    @staticmethod
    def of(time: Any, strata: Any) -> "RiskSets":
        xp = np if inspectable(time)[0] is inspectable(strata)[0] is np else jnp
        time, strata = xp.asarray(time), xp.asarray(strata)
        order = xp.lexsort((time, strata))[::-1]
        time, strata = time[order], strata[order]
        new_stratum = xp.append(False, strata[1:] != strata[:-1])
        times = xp.cumsum(new_stratum | xp.append(False, time[1:] != time[:-1]))
        fields = order, xp.cumsum(_bincount(times, None))[times] - 1, xp.cumsum(new_stratum)
        return RiskSets(*(field.astype(np.int32) for field in fields))

    def take(self, rows: Array) -> "RiskSets":
        return RiskSets.of(-self.by_row(self.last)[rows], self.by_row(self.strata)[rows])

    def by_row(self, values: Array) -> Array:
        return jnp.zeros_like(values).at[self.order].set(values, unique_indices=True)

    def tied(self, values: Any) -> Any:
        """At each place, the sum over its time."""
        last = inspectable(self.last)[1]
        return _bincount(last, values).astype(values.dtype)[last]

    def gone(self, failed: Any) -> Any:
        """Efron's share of the tied events that each one finds gone: 0, 1/d, …, (d − 1)/d."""
        xp, failed = inspectable(failed)
        seen = failed.astype(np.int32).cumsum()
        later = xp.asarray(seen)[inspectable(self.last)[1]] - seen
        return failed * later.astype(failed.dtype) / xp.maximum(self.tied(failed), 1)


def _bincount(places: Any, weights: Any) -> Any:
    if isinstance(places, jax.Array) or isinstance(weights, jax.Array):
        return jnp.bincount(places, weights, length=len(places))
    return np.bincount(places, weights, len(places))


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
        unit = (lax.cummax(fixed + lift) - lift)[sets.last] + lax.stop_gradient(z.min())
        goes_on = jnp.diff(sets.strata, prepend=-1) == 0
        carried = jnp.where(goes_on, jnp.exp(jnp.minimum(jnp.roll(unit, 1) - unit, 0)), 0)
        return Hazards(sets, z - unit, carried, failed, gone)

    def at_risk(self, values: Array) -> Array:
        """For each event, the sum over its risk set."""
        ones, none = jnp.ones_like(values), jnp.zeros_like(values)
        running = lax.linalg.tridiagonal_solve(-self.carried, ones, none, values[:, None])[:, 0]
        return running[self.sets.last] - self.gone * self.sets.tied(self.failed * values)

    def exposed_to(self, values: Array) -> Array:
        """For each row, the sum over the events at which it is at risk: `at_risk` transposed."""
        ones, none = jnp.ones_like(values), jnp.zeros_like(values)
        at_last = none.at[self.sets.last].add(values)[:, None]
        running = lax.linalg.tridiagonal_solve(none, ones, -jnp.roll(self.carried, -1), at_last)
        return running[:, 0] - self.failed * self.sets.tied(self.gone * values)
