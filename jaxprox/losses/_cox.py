"""The partial likelihood of survival times."""

from typing import Any, ClassVar, Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._base import (
    Flag,
    as_numbers,
    check_choice,
    gathered,
    home_of,
    inspectable,
    is_finite,
    is_traced,
    require,
    require_rows,
    static,
    to_device,
    with_own_transfers,
)
from jaxprox.losses._curvature import Curvature
from jaxprox.losses._linear import LinearLoss, Margins
from jaxprox.losses._risk_sets import Hazards, RiskSets
from jaxprox.losses._rows import as_weights, ignored_rows, require_of_counted, with_stand_ins
from jaxprox.losses._strata import numbered


class _Events(NamedTuple):
    """In the order of the risk sets. `weights` have a mean of 1 over the rows that have any.

    Attributes:
        failed: 1 for an event that has weight, and else 0.
        gone: See `RiskSets.gone`. It is zero with Breslow's ties.
        tied: The weight of the events at the same time.
        each: That weight, shared equally among them.
    """

    weights: Any
    failed: Any
    gone: Any
    tied: Any
    each: Any

    def least_totals(self) -> Any:
        """What is left of each risk set if it holds nothing but its events."""
        return self.failed * self.tied * (1 - self.gone) + (1 - self.failed)


class Cox(LinearLoss):
    """The mean over the rows of `event_i · (log Σ_j exp(z_j) − z_i)`, for `z = Xx`.

    The sum is over the risk set of row `i`: the rows of its stratum whose time is not earlier.
    `exp(x_k)` is the factor by which a unit of column `k` multiplies the hazard. After one sort,
    each evaluation takes linear time. The other arguments are those of `Squared`.

    Args:
        time: When each row had its event, or was last seen without it. Only the order matters.
        event: 1 or True for an event, and 0 or False for a censored row.
        ties: How events at the same time count. "efron" is the more accurate. With "breslow" a
            whole-numbered weight is the same as repeating the row.
        strata: A label per row, or a table with several, whose combinations are then the strata.
            Each stratum has a baseline hazard of its own.
        start: When each row came to be at risk, before its `time`. It then counts only in
            `(start, time]`, as for late entry or for covariates that change. Such a loss is solved
            in JAX, and an evaluation takes `n log n` time.
        fit_intercept: It has to stay False, since the baseline hazard takes an intercept's place.

    >>> round(float(Cox([[1.0], [0.0]], [1.0, 2.0], [True, False])([0.0])), 4)
    0.3466

    References: Cox, "Regression Models and Life-Tables"; Efron, "The Efficiency of Cox's Likelihood
    Function for Censored Data"; Therneau and Grambsch, "Modeling Survival Data", for the weights.
    """

    _sets: RiskSets
    ties: Literal["efron", "breslow"] = static()
    _couples_rows: ClassVar[bool] = True
    _engine_name, _has_dual = "cox", True

    @with_own_transfers
    def __init__(
        self,
        X: Any,
        time: Any,
        event: Any,
        *,
        ties: Literal["efron", "breslow"] = "efron",
        strata: Any = None,
        start: Any = None,
        sample_weight: Any = None,
        fit_intercept: bool = False,
        offset: Any = None,
    ) -> None:
        check_choice("ties", ties, "efron", "breslow")
        if fit_intercept:
            raise ValueError("Cox has no intercept, since the baseline hazard takes its place.")
        time, event = gathered(as_numbers(time, "time")), as_numbers(event, "event")
        strata, labelled = (
            (np.zeros(time.shape, int), True) if strata is None else numbered(gathered(strata))
        )
        if time.ndim != 1 or not time.shape == event.shape == strata.shape:
            raise ValueError(
                "time, event and strata need one value per row, but have the shapes "
                f"{time.shape}, {event.shape} and {strata.shape}."
            )
        # Rows without weight may hold anything. NaN is sorted like any other time.
        ignored = ignored_rows(as_weights(gathered(sample_weight), len(time)))
        message = "time holds NaN or inf. Drop those rows."
        known = require_of_counted(is_finite(time), ignored, message)
        message = "strata holds a missing value. Give those rows a label."
        known &= require_of_counted(labelled, ignored, message)
        if start is not None:
            if (start := gathered(as_numbers(start, "start"))).shape != time.shape:
                raise ValueError(f"start has shape {start.shape}, but time has {time.shape}.")
            message = "start must lie before time in each row."
            known &= require_of_counted(
                inspectable(start)[1] < inspectable(time)[1], ignored, message
            )
        self._set(y=(event := gathered(event)), ties=ties)
        self._set(y=with_stand_ins(event, self._admitted(), ignored))
        if is_traced(known):  # a solve checks the events again, and gives INVALID_INPUT
            self._set(y=jnp.where(known, jnp.asarray(self.y, float), np.nan))
        self._valid_events()
        super().__init__(X, self.y, sample_weight=sample_weight, offset=offset)
        sets, home = RiskSets.of(time, strata, start), home_of(self.X)
        self._set(_sets=jax.tree.map(lambda a: to_device(a, np.int32, home), sets))

    @property
    def _suits_engine(self) -> bool:
        return super()._suits_engine and self._sets.exits is None

    def row_losses(self, z: Array) -> Array:
        """Each row's term of the loss, which depends on the predictions of its whole risk set."""
        events, hazards, totals = self._at_risk(z)
        return self._by_event(events, jnp.log(totals), hazards.logs)

    def _deviances(self, z: Array) -> Array:
        events, hazards, totals = self._at_risk(z)
        return self._by_event(events, jnp.log(totals / events.least_totals()), hazards.logs)

    def _constant(self) -> Any:
        events = self._events()
        xp, least = inspectable(events.least_totals())
        return (events.each * xp.log(least)).sum() / events.weights.sum()

    def _row_gradient(self, z: Array) -> Array:
        return self._expected_events(*self._at_risk(z)) - self.y

    def _curvature(self, z: Array, damping: Array | float = 0.0) -> "CoxCurvature":
        events, hazards, totals = self._at_risk(z)
        expected = self._weigh(self._expected_events(events, hazards, totals))
        added = self._weigh(jnp.full_like(z, 4 * jnp.finfo(z.dtype).eps * expected.sum() + damping))
        rates = events.weights * jnp.exp(hazards.logs)
        each = events.each / totals**2 / events.weights.sum()
        return CoxCurvature(expected + added, True, added, hazards, rates, each)

    def _dual_gaps(self, z: Array, scale: Array) -> Array:
        """Each event's gap is a Kullback-Leibler divergence. Convexity or χ² bounds their sum."""
        events, hazards, totals = self._at_risk(z)
        crowding = self._tied_mean(events, totals / events.least_totals())
        chi_squared = jnp.where(events.failed > 0, crowding * jnp.exp(-hazards.logs) - 1, 0)
        near, far = (1 - scale) * self._sets.by_row(chi_squared), self._deviances(z)
        return (1 - scale) * jnp.where(self._mean(near) < self._mean(far), near, far)

    def _held_out_scores(self, weights: Array, z: Array) -> tuple[Array, Array]:
        """What the held-out rows add to the sum over the training rows.

        Reference: Verweij and van Houwelingen, "Cross-Validation in Survival Analysis".
        """
        assert self.sample_weight is not None
        parts = self.sample_weight + weights, self.sample_weight
        both, trained = (
            w.sum() * jnp.stack(LinearLoss._held_out_scores(self, w, z)) for w in parts
        )
        score, deviance = (both - trained) / weights.sum()
        return score, deviance

    def _events(self) -> _Events:
        """In NumPy if the data is concrete."""
        xp = np if inspectable(self.y)[0] is np and not is_traced(self._replace(X=None)) else jnp
        order, y = xp.asarray(self._sets.order), xp.asarray(self.y)
        weights = xp.ones_like(y) if self.sample_weight is None else xp.asarray(self.sample_weight)
        weights = weights[order].astype(y.dtype)
        weights = weights / weights.sum() * (weights > 0).sum().astype(y.dtype)
        failed = ((y[order] > 0) & (weights > 0)).astype(y.dtype)
        gone = self._sets.gone(failed) if self.ties == "efron" else xp.zeros_like(failed)
        tied = self._sets.tied(failed * weights)
        return _Events(
            weights, failed, gone, tied, failed * tied / xp.maximum(self._sets.tied(failed), 1)
        )

    def _at_risk(self, z: Array) -> tuple[_Events, Hazards, Array]:
        """The events, the hazards, and their weighted sum over the risk set of each event."""
        events, z = self._events(), jnp.asarray(z)[self._sets.order]
        counted = events.weights > 0
        z = jnp.where(counted, z, jnp.min(z, where=counted, initial=jnp.finfo(z.dtype).max))
        hazards = Hazards.of(self._sets, z, events.failed, events.gone)
        totals = hazards.at_risk(events.weights * jnp.exp(hazards.logs))
        return events, hazards, jnp.where(events.failed > 0, totals, 1)

    def _expected_events(self, events: _Events, hazards: Hazards, totals: Array) -> Array:
        return self._sets.by_row(jnp.exp(hazards.logs) * hazards.exposed_to(events.each / totals))

    def _tied_mean(self, events: _Events, values: Array) -> Array:
        return self._sets.tied(events.each * values) / jnp.where(events.tied > 0, events.tied, 1)

    def _by_event(self, events: _Events, log_totals: Array, logs: Array) -> Array:
        return self._sets.by_row(events.failed * (self._tied_mean(events, log_totals) - logs))

    def _for_engine(self) -> dict[str, Any]:
        risk_sets = jnp.stack([self._sets.order, self._sets.last, self._sets.strata])
        return super()._for_engine() | {"risk_sets": risk_sets}

    def _parameters(self) -> Any:
        return np.bool_(self.ties == "efron")

    def _times(self) -> tuple[Array, Array, Array]:
        return self._sets.by_rows()

    def _take_rows(self, rows: Array) -> Self:
        return super()._take_rows(rows)._replace(_sets=self._sets.take(rows))

    def _padded_fields(self, rows: int) -> dict[str, Any]:
        sets, added = self._sets, np.arange(len(self.y), rows, dtype=np.int32)
        ends = added, added, np.full_like(added, sets.strata[-1] + 1)  # a stratum of their own
        padded = map(np.append, jax.tree.leaves(sets), (*ends, added + 1))
        return {"_sets": RiskSets(*map(jnp.asarray, padded))}

    def _classes(self) -> Array:
        return (inspectable(self.y)[1] > 0).astype(np.int32)

    def _margins(self) -> Margins:
        """How far each row lies below the latest other event at which it is at risk."""
        sets, failed = self._sets, jnp.asarray(self._events().failed) > 0
        order, last, strata = map(jnp.asarray, (sets.order, sets.last, sets.strata))
        places = jnp.arange(size := len(order), dtype=last.dtype)
        first_tied = lax.cummax(jnp.where(last == jnp.roll(last, 1), 0, places))
        next_event = lax.cummin(jnp.where(failed, places, size), reverse=True)
        above = jnp.append(next_event, size)[jnp.where(failed, places + 1, first_tied)]
        above = jnp.where((above < size) & (strata[above] == strata), above, places)
        level = failed & (last[above] == last)  # tied events have to stay level
        if sets.exits is not None:
            # A row that entered after that event has no margin. But an event has to keep its place
            # for the rows that span both, so a direction that needs it to move is missed.
            late = above >= sets.exits
            above, level = jnp.where(late & ~failed, places, above), level | late
        rivals = sets.by_row(order[above])
        return Margins(lambda z: z[rivals] - z, ~sets.by_row(level))

    def _admitted(self) -> Any:
        event = inspectable(self.y)[1]
        return event.dtype == bool or (event == 0) | (event == 1)

    def _valid_events(self) -> Flag:
        return require_rows(self._admitted(), "event must be 0 or 1, or a boolean.")

    def _valid_targets(self) -> Flag:
        message = "No row has an event, so the partial likelihood says nothing."
        return self._valid_events() & require(self._occurs(inspectable(self.y)[1] > 0), message)


class CoxCurvature(Curvature):
    """The covariance within each risk set, summed over the events. `weights` bound it from above.

    Attributes:
        added: The part of `weights` that keeps it positive.
    """

    added: Array
    hazards: Hazards
    rates: Array
    each: Array

    def apply(self, change: Array) -> Array:
        change -= (self.added * change).sum() / self.added.sum()
        means = self.each * self.hazards.at_risk(self.rates * change[self.hazards.sets.order])
        shared = self.hazards.sets.by_row(self.rates * self.hazards.exposed_to(means))
        return self.weights * change - shared
