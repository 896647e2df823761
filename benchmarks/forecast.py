"""Day-ahead forecasts of the load in January 1999: `python -m benchmarks.forecast`."""

import itertools
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from sklearn.multioutput import MultiOutputRegressor
from sklearn.svm import SVR

from benchmarks.datasets import MissingData, load
from benchmarks.report import markdown
from benchmarks.timing import peak_megabytes, timed
from jaxprox.models import forecast

DAY, TRAINING_DAYS, HELD_DAYS = 48, 730, 61
WEEKDAYS = np.eye(7)[np.arange(800) % 7]
GRID = [{"C": C, "gamma": gamma} for C, gamma in itertools.product((1, 4), (0.05, 0.2))]
PEER_GRID = [
    {"C": C, "gamma": gamma} for C, gamma in itertools.product((1, 4, 16), (0.02, 0.05, 0.2))
]

# From all days, the number that it may learn from, and options: forecasts of each later day.
Method = Callable[..., np.ndarray]


def ours(days: np.ndarray, known: int, weekdays: bool = True, **options: Any) -> np.ndarray:
    def calendar(first: int, stop: int) -> Any:
        return WEEKDAYS[first:stop].repeat(DAY, axis=0) if weekdays else None

    series, key = days[:known].ravel(), jax.random.key(0)
    model = forecast.fit(series, DAY, key=key, covariates=calendar(0, known), **options)
    later = range(known, len(days))
    return np.array([model.predict(days[:k].ravel(), calendar(k, k + 1)) for k in later])


def single_svr(days: np.ndarray, known: int, C: float, gamma: float) -> np.ndarray:
    """One SVR for each half hour, on all days. It has the inputs and targets that `fit` builds."""
    series, calendar = days.ravel(), WEEKDAYS[: len(days)].repeat(DAY, axis=0)
    past, lags = slice(known * DAY), tuple(range(1, 7 * DAY + 1))
    embedding = forecast._embedding.Embedding.of(series[past], calendar[past], lags, DAY)
    origins, ahead = DAY * np.arange(7, len(days)), calendar.reshape(len(days), DAY, 7)[7:]
    X, levels = map(np.asarray, embedding.inputs(series, origins, ahead))
    Y, n = (days[7:] - embedding.mean) / embedding.scale - levels, known - 7
    svr = SVR(C=C, gamma=gamma / (2 * X[:n].var(axis=0).sum()), epsilon=0.05)
    found = MultiOutputRegressor(svr).fit(X[:n], Y[:n]).predict(X[n:])
    return (found + levels[n:]) * embedding.scale + embedding.mean


def mape(found: np.ndarray, days: np.ndarray) -> float:
    return 100 * np.mean(abs(found / days[-len(found) :] - 1))


def tuned(method: Method, grid: list[dict[str, float]], days: np.ndarray) -> Method:
    """With the options that do best on the last two months of 1998."""
    past, known = days[:TRAINING_DAYS], TRAINING_DAYS - HELD_DAYS
    errors = [mape(method(past, known, **options), past) for options in grid]
    print("Held out:", *zip(grid, np.round(errors, 2).tolist(), strict=True), file=sys.stderr)
    return partial(method, **grid[np.argmin(errors)])


def main() -> None:
    try:
        days = load()
    except MissingData as reason:
        sys.exit(f"Skipped: {reason}")
    daily = tuned(partial(ours, stride=DAY), GRID, days)
    methods: dict[str, Method] = {
        "The day before": lambda days, known: days[known - 1 : -1],
        "The same day last week": lambda days, known: days[known - 7 : -7],
        "scikit-learn's `SVR`, tuned": tuned(single_svr, PEER_GRID, days),
        "`fit`, `stride=48`, tuned": daily,
        '… with `method="factorization"`': partial(daily, method="factorization"),
        "… with one cluster": partial(daily, num_clusters=1),
        "… with `shift=0.1`": partial(daily, shift=0.1),
        "`fit` at its defaults, without the weekday": partial(ours, weekdays=False),
    }
    rows = []
    for title, method in methods.items():
        found = (run := partial(method, days, TRAINING_DAYS))()
        low, seconds = 100 * np.mean(found < days[TRAINING_DAYS:]), timed(run)[0]
        rows.append([title, f"{mape(found, days):.2f}", f"{low:.0f}", f"{seconds:.1f}"])
    print(markdown(["Forecast", "MAPE, %", "Too low, %", "Seconds"], rows))
    for copies in (1, 10):
        series = np.tile(days[:728].ravel(), copies)
        (run := partial(forecast.fit, series, DAY, key=jax.random.key(0)))()
        print(f"{2 * copies} years: a peak of {peak_megabytes(run)} MB")


if __name__ == "__main__":
    main()
