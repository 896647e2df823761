"""A series and its covariates, checked and in the order of time."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.models._shared import dense_floats

_DATED = "datetime64", "datetime", "date", "timedelta64", "timedelta", "period", "string"


def as_series(series: Any, name: str) -> Array:
    order = time_order(series, name)
    series = dense_floats(series, name, "steps")
    return series if order is None else series[order]


def as_covariates(covariates: Any, steps: int, dtype: Any, beside: Any = None) -> Array:
    """Rows without times of their own are in the order of the series `beside`."""
    if covariates is None:
        return jnp.zeros((steps, 0), dtype)
    order = time_order(beside if _times(covariates) is None else covariates, "covariates")
    axes = ("steps",) if np.ndim(covariates) == 1 else ("steps", "covariates")
    if hasattr(covariates, "to_frame") and len(axes) == 1:  # so that categories are refused
        covariates, axes = covariates.to_frame(), ("steps", "covariates")
    if len(covariates := dense_floats(covariates, "covariates", *axes)) != steps:
        raise ValueError(f"covariates must have {steps} rows, not {len(covariates)}.")
    covariates = covariates.reshape(steps, -1).astype(dtype)
    return covariates if order is None else covariates[order]


def time_order(table: Any, name: str) -> np.ndarray | None:
    """The order that sorts a pandas object with evenly spaced times; None if it needs none."""
    if (times := _times(table)) is None:
        return None
    if times.hasnans:
        raise ValueError(f"{name} has no time in row {times.isna().argmax()}. Fill or drop it.")
    if times.has_duplicates:
        raise ValueError(
            f"{name} has the time {times[times.duplicated()][0]} twice. Keep one row for each "
            "time. If the clocks went back then, give the index its time zone."
        )
    order = None if times.is_monotonic_increasing else times.argsort()
    # The `freq` of periods is their length, and says nothing of gaps.
    if times.inferred_type == "period" or not times.freq:
        _check_even(times if order is None else times[order], name)
    return order


def _times(table: Any) -> Any:
    """The index of a pandas object, if it holds times."""
    index: Any = getattr(table, "index", None)
    if getattr(index, "inferred_type", None) not in _DATED:
        return None
    import pandas  # type: ignore[import-untyped]

    if hasattr(index, "freq"):
        return index
    if index.inferred_type == "timedelta":
        return pandas.to_timedelta(index)
    try:
        return pandas.to_datetime(index, format="ISO8601", utc=True).tz_localize(None)
    except ValueError:  # names of another kind
        return None


def _check_even(times: Any, name: str) -> None:
    """The steps may be equal in time, on the wall clock, in months or in business days."""
    clocks = [times.asi8]
    if times.dtype.kind == "M":
        wall = times.tz_localize(None).values
        days = wall.astype("M8[D]")
        clocks += [wall.astype(np.int64), wall.astype("M8[M]").astype(np.int64)]
        if np.is_busday(days).all():
            clocks.append(np.busday_count(days[:1], days))
    steps = [step for step in np.diff(clocks) if step.size and step.all()]
    gaps: Any = min((np.flatnonzero(step != step.min()) for step in steps), key=len, default=[])
    # pandas knows further calendars, such as business hours.
    if len(gaps) and not getattr(times, "inferred_freq", None):
        raise ValueError(
            f"{name} has gaps: its times are uneven after {times[gaps[0]]}, which "
            f"{times[gaps[0] + 1]} follows. Resample it."
        )
