"""Day-ahead forecasts of load: `python -m benchmarks.forecast [solvers | january | tuning]`."""

import argparse
import itertools
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.signal import lfilter
from sklearn.multioutput import MultiOutputRegressor
from sklearn.svm import SVR

from benchmarks.datasets import MissingData, load
from benchmarks.report import markdown
from benchmarks.timing import use_one_core
from jaxprox.models import forecast

DAY, TRAINING_DAYS, HELD_DAYS = 48, 730, 61
WEEKDAYS = np.eye(7)[np.arange(800) % 7]
GRID = [{"C": C, "gamma": gamma} for C, gamma in itertools.product((1, 4), (0.05, 0.2))]
PEER_GRID = [
    {"C": C, "gamma": gamma} for C, gamma in itertools.product((1, 4, 16), (0.02, 0.05, 0.2))
]
TUNED: dict[str, Any] = {"C": 4, "gamma": 0.05}
PEER_TUNED: dict[str, Any] = {"C": 16, "gamma": 0.02}
HOURS, TRAINING_HOURS = 21 * 365 * 24, 20 * 365 * 24
WINDOWS, LARGEST_BATCH = (512, 2048, 8192), 2048  # a larger batch fit takes minutes
# The online solver's default is loose, so the batch one is also run loosely.
TOLERANCES = {"batch": (1e-3, 0.1), "online": (0.1,)}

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
    series, calendar = jnp.ravel(days), jnp.repeat(WEEKDAYS[: len(days)], DAY, axis=0)
    past, lags = slice(known * DAY), tuple(range(1, 7 * DAY + 1))
    embedding = forecast._embedding.Embedding.of(series[past], calendar[past], lags, DAY)
    origins, ahead = (
        DAY * jnp.arange(7, len(days)),
        calendar.reshape(len(days), DAY, 7)[7:],
    )
    X, levels = map(np.asarray, embedding.inputs(series, origins, ahead))
    Y, n = (days[7:] - embedding.mean) / embedding.scale - levels, known - 7
    svr = SVR(C=C, gamma=gamma / (2 * X[:n].var(axis=0).sum()), epsilon=0.05)
    found = MultiOutputRegressor(svr).fit(X[:n], Y[:n]).predict(X[n:])
    return (found + levels[n:]) * embedding.scale + embedding.mean


def mape(found: np.ndarray, days: np.ndarray) -> float:
    return 100 * np.mean(abs(found / days[-len(found) :] - 1))


def tuning() -> None:
    """The errors on the last two months of 1998, which decide `TUNED` and `PEER_TUNED`."""
    past, known = load()[:TRAINING_DAYS], TRAINING_DAYS - HELD_DAYS
    searches: list[tuple[str, Method, Any]] = [
        ("`fit`", partial(ours, stride=DAY), GRID),
        ("`SVR`", single_svr, PEER_GRID),
    ]
    rows = [
        [title, *map(str, options.values()), f"{mape(method(past, known, **options), past):.3f}"]
        for title, method, grid in searches
        for options in grid
    ]
    print(markdown(["Forecast", "`C`", "`gamma`", "MAPE, %"], rows))


def cpu_timed(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.process_time()
    result = jax.block_until_ready(call())
    return time.process_time() - start, result


def january() -> None:
    days, daily = load(), partial(ours, stride=DAY, **TUNED)
    methods: dict[str, Method] = {
        "The day before": lambda days, known: days[known - 1 : -1],
        "The same day last week": lambda days, known: days[known - 7 : -7],
        "scikit-learn's `SVR`, tuned": partial(single_svr, **PEER_TUNED),
        "`fit`, `stride=48`, tuned": daily,
        '… with `solver="online"`': partial(daily, solver="online"),
        '… with `method="factorization"`': partial(daily, method="factorization"),
        "… with one cluster": partial(daily, num_clusters=1),
        "… with `shift=0.1`": partial(daily, shift=0.1),
        "`fit` at its defaults, without the weekday": partial(ours, weekdays=False),
    }
    rows = []
    for title, method in methods.items():
        found = (run := partial(method, days, TRAINING_DAYS))()
        low, seconds = 100 * np.mean(found < days[TRAINING_DAYS:]), cpu_timed(run)[0]
        rows.append([title, f"{mape(found, days):.2f}", f"{low:.0f}", f"{seconds:.1f}"])
    print(markdown(["Forecast", "MAPE, %", "Too low, %", "CPU seconds"], rows), flush=True)


def generated() -> tuple[np.ndarray, np.ndarray]:
    """Hourly load, which rises in the cold and in the heat, and its covariates."""
    rng, (day, hour) = np.random.default_rng(0), np.divmod(np.arange(HOURS), 24)

    def drift(memory: float) -> np.ndarray:
        return lfilter([(1 - memory**2) ** 0.5], [1, -memory], rng.normal(size=day.size))

    weekend = day % 7 >= 5
    temperature = 12 - 10 * np.cos(2 * np.pi * day / 365) - 4 * np.cos(np.pi * (hour - 3) / 12)
    temperature += 4 * drift(0.99)
    activity = np.where(weekend, 0.4, 1) * np.exp(-((hour - 11) ** 2) / 18)
    activity += 0.7 * np.exp(-((hour - 19) ** 2) / 6)
    discomfort = 6 * np.maximum(14 - temperature, 0) + 12 * np.maximum(temperature - 20, 0)
    values = 500 + 150 * activity + (0.5 + activity) * discomfort
    values += 8 * drift(0.98) + 4 * rng.normal(size=day.size)
    return values.astype("float32"), np.c_[weekend, temperature].astype("float32")


def solver_rows(solver: str, windows: int) -> Iterator[list[str]]:
    """With one cluster, both solvers get exactly this many windows."""
    values, covariates = generated()
    past = {"series": values[:TRAINING_HOURS], "covariates": covariates[:TRAINING_HOURS]}
    options: dict[str, Any] = {"num_clusters": 1, "max_windows": windows, "solver": solver}
    fit = jax.jit(partial(forecast.fit, horizon=24, key=jax.random.key(0), **options))
    compiled = fit.lower(**past, tol=0.1).compile()
    # The resident size misses buffers that reuse what the compiler has just freed.
    memory: Any = compiled.memory_analysis()
    megabytes = (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 2**20
    origins = np.arange(TRAINING_HOURS, HOURS - 23, 5)[:, None]
    before, ahead = origins + np.arange(-7 * 24, 0), origins + np.arange(24)

    if solver == "batch" and windows > LARGEST_BATCH:
        yield ["`batch`, compiled only", str(windows), "–", "–", f"{megabytes:.0f}", "–"]
        return
    for tol in TOLERANCES[solver]:
        seconds, model = cpu_timed(partial(compiled, **past, tol=tol))
        found = np.asarray(jax.vmap(model.predict)(values[before], covariates[ahead]))
        yield [
            f"`{solver}`, `tol={tol}`",
            str(windows),
            f"{mape(found, values[ahead]):.2f}",
            f"{seconds:.1f}",
            f"{megabytes:.0f}",
            f"{model.num_steps[0]}{'' if model.converged else ', not converged'}",
        ]


def solvers() -> None:
    rows = [row for size in WINDOWS for solver in TOLERANCES for row in solver_rows(solver, size)]
    header = ["Solver", "Windows", "MAPE, %", "CPU seconds", "Memory, MB", "Steps or passes"]
    print(markdown(header, rows), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    tables = {"solvers": solvers, "january": january, "tuning": tuning}
    parser.add_argument("table", nargs="?", choices=tables, help="by default the first two")
    chosen = parser.parse_args().table
    use_one_core()
    try:
        for name in [chosen] if chosen else ["solvers", "january"]:
            tables[name]()
    except MissingData as reason:
        sys.exit(f"Skipped: {reason}")


if __name__ == "__main__":
    main()
