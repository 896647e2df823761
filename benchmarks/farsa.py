"""FaRSA beside LIBLINEAR, on more cores, and on groups: `python -m benchmarks.farsa --help`."""

import argparse
import os
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

from benchmarks import report
from benchmarks.datasets import MissingData, correlated, random_sparse
from benchmarks.scoreboard import compare
from benchmarks.workloads import PUBLISHED, WORKLOADS, Workload, published, relative

LARGE = {
    "dense, 50000 × 1000": lambda: relative("logistic", *correlated(50_000, 1000), 0.002),
    "sparse, 200000 × 20000": lambda: relative(
        "logistic", *random_sparse(200_000, 20_000, 50), 0.01
    ),
}
GROUPS = {
    "least squares, 2000 × 10000": WORKLOADS["group-wide"],
    "logistic, 10000 × 2000": lambda: relative("logistic", *correlated(10_000, 2000), 0.01, 10),
}


def ratio(slow: dict[str, Any], fast: dict[str, Any]) -> str:
    return f"{slow['warm'] / fast['warm']:.2g}×" if "warm" in slow and "warm" in fast else "–"


def timings(title: str, work: Workload, libraries: list[str], options: Any) -> list[dict[str, Any]]:
    found = compare(title, work, libraries, options.limit)
    return [found.get(name, {}) for name in libraries]


def beside(peers: dict[str, str], works: dict[str, Callable[[], Workload]], options: Any) -> str:
    rows = []
    for title, make in works.items():
        try:
            own, *others = timings(title, make(), ["FaRSA", *peers], options)
        except MissingData as reason:
            print(f"{title}: skipped, {reason}", file=sys.stderr)
            continue
        cells = [
            cell for other in others for cell in (report.cell(other, "warm"), ratio(other, own))
        ]
        rows.append([title, report.cell(own, "warm"), *cells])
    header = [cell for name in peers.values() for cell in (f"{name} (s)", "Over FaRSA")]
    return report.markdown(["Problem", "FaRSA (s)", *header], rows)


def cores(options: Any) -> str:
    """The workers inherit the cores that this process may use."""
    allowed, libraries, rows = sorted(os.sched_getaffinity(0)), ["FaRSA", "liblinear-multicore"], []
    for title, make in LARGE.items():
        work, runs = make(), []
        for number in (1, 2):
            os.sched_setaffinity(0, allowed[:number])
            runs.append(timings(title, work, libraries, options))
        for name, one, two in zip(libraries, *runs, strict=True):
            rows.append(
                [title, name, *(report.cell(r, "warm") for r in (one, two)), ratio(one, two)]
            )
    os.sched_setaffinity(0, allowed)
    return report.markdown(["Problem", "Library", "One core (s)", "Two cores (s)", "Gain"], rows)


TABLES: dict[str, Callable[[Any], str]] = {
    "published": partial(
        beside,
        {"scikit-learn": "LIBLINEAR"},
        {name: partial(published, name) for name in PUBLISHED},
    ),
    "cores": cores,
    "groups": partial(beside, {"FISTA": "FISTA", "adelie": "adelie"}, GROUPS),
}


def main() -> None:
    parser = argparse.ArgumentParser(description="Time to within 1e-6 of the optimum, in float64.")
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--limit", type=float, default=4, help="seconds that make a run a miss")
    options = parser.parse_args()
    for name in options.tables:
        print(TABLES[name](options), flush=True)


if __name__ == "__main__":
    main()
