"""Keeping outliers and trends from setting the scale of a series."""

import jax.numpy as jnp
import numpy as np
from jax import Array

_OUTLYING = 2  # times the largest ordinary jump
_RARE = 100  # one value in so many may be an outlier
_NEIGHBOURS = 5  # of the running median, so a level counts once it has held for three steps
_TRENDING = 2.5  # the deviation of the whole series, over that within a run


def without_outliers(
    series: Array, covariates: Array, memory: int, least: Array | float = 0
) -> tuple[Array, Array]:
    """The series without spikes and sudden shifts of its level, and the limit for such jumps.

    The result ends at the last level. A jump that recurs every `memory` steps belongs to a season,
    one that comes with a rare jump of a covariate is its effect, and one up to `least` is ordinary.
    """
    n, steps = series.size, jnp.diff(series)
    rare = max(min(2 * (n // _RARE + 1), steps.size // memory - 1), 2)  # a spike is two jumps
    if n < _NEIGHBOURS + rare:
        return series, jnp.full((), jnp.inf, series.dtype)
    moves = jnp.hstack([(steps - jnp.median(steps))[:, None], jnp.diff(covariates, axis=0)])
    ordinary = jnp.sort(abs(moves), axis=0)[-rare - 1]
    jumps, events = abs(moves[:, 0]), abs(moves[:, 1:]) > _OUTLYING * ordinary[None, 1:]
    explained = jnp.max(jnp.where(events.any(axis=1), jumps, 0))
    limit = jnp.maximum(_OUTLYING * jnp.maximum(ordinary[0], explained), least)
    drift = jnp.mean(steps, where=jumps <= limit)

    # Hampel's filter, after removing the drift.
    firsts = jnp.clip(jnp.arange(n) - _NEIGHBOURS // 2, 0, n - _NEIGHBOURS)
    around = firsts[:, None] + jnp.arange(_NEIGHBOURS)[None]
    distances = (around - jnp.arange(n)[:, None]).astype(series.dtype)
    medians = jnp.median(series[around] - drift * distances, axis=1)
    mended = jnp.where(abs(series - medians) > limit, medians, series)

    excess = jnp.diff(mended) - drift
    shifts = jnp.where(abs(excess) > _OUTLYING * limit, excess, 0)
    mended += jnp.pad(jnp.cumsum(shifts[::-1])[::-1], (0, 1))
    return jnp.where(jnp.any(jumps > limit), mended, series), limit


def scale_of(series: Array, deviation: Array, lags: int, length: int) -> tuple[Array, Array]:
    """The unit of a window of `length` steps, and 1 if its slope is to be extrapolated, else 0.

    The unit is the series' standard `deviation`, unless a trend accounts for most of that. Then
    it is the deviation within runs of `length`, less their slopes if those persist.
    """
    runs = series[series.size % length :].reshape(-1, length)
    runs -= runs[:, :1]
    drifts = drift_of(runs, np.arange(length))
    persists = (2 * jnp.sum(drifts[1:] * drifts[:-1]) >= jnp.sum(drifts[:-1] ** 2)) & (lags > 2)
    linear = jnp.where(persists, drifts, 0) * jnp.arange(length, dtype=series.dtype)[None]
    rounding = 100 * jnp.finfo(series.dtype).eps * deviation  # the residual of an exact trend
    local = jnp.maximum(jnp.sqrt((runs - linear).var(axis=1).mean()), rounding)
    trends = (deviation > _TRENDING * local) & jnp.any(runs != 0)
    return jnp.where(trends, local, deviation), (trends & persists).astype(series.dtype)


def drift_of(rows: Array, times: np.ndarray) -> Array:
    """The least-squares slope of each row, as a column."""
    times = times - times.mean()
    weights = jnp.asarray(times / (times @ times or 1), rows.dtype)
    return jnp.sum(rows * weights[None], axis=1, keepdims=True)
