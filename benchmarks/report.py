"""The scoreboard's tables and plot."""

import math
import statistics
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from benchmarks.datasets import MissingData
from benchmarks.libraries import LIBRARIES, PEERS
from benchmarks.worker import ACCURACY

Table = Iterator[list[str]]  # the header, then the rows


def markdown(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    lines = [header, ["---"] + ["---:"] * (len(header) - 1), *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def print_tables(*tables: Callable[[], Table]) -> None:
    """Those that the command line names, or else all."""
    known = {table.__name__: table for table in tables}
    if not set(sys.argv[1:]) <= set(known):
        sys.exit(f"Choose among: {', '.join(known)}.")
    for name in sys.argv[1:] or known:
        try:
            header, *rows = known[name]()
        except MissingData as reason:
            sys.exit(f"Skipped: {reason}")
        print(markdown(header, rows), flush=True)


def cell(result: dict[str, Any] | None, field: str) -> str:
    if result is None:
        return "–"
    if "warm" not in result:
        return "error" if "crashed" in result else "miss"
    if result.get(field) is None:
        return "–"
    return f"{result[field]:.0f}" if field == "megabytes" else f"{result[field]:#.3g}"


def speed_up(libraries: dict[str, Any]) -> float | None:
    """The fastest peer's warm time over jaxprox's."""
    peers = [
        result["warm"] for name, result in libraries.items() if name in PEERS and "warm" in result
    ]
    own = libraries.get("jaxprox", {}).get("warm")
    return min(peers) / own if peers and own else None


def tables(results: dict[str, Any]) -> str:
    names = [n for n in LIBRARIES if any(n in entry["libraries"] for entry in results.values())]

    def rows(field: str) -> list[list[str]]:
        return [
            [title, *(cell(entry["libraries"].get(name), field) for name in names)]
            for title, entry in results.items()
        ]

    warm, ratios = rows("warm"), [speed_up(entry["libraries"]) for entry in results.values()]
    for row, ratio, entry in zip(warm, ratios, results.values(), strict=True):
        own = entry["libraries"].get("jaxprox", {}).get("warm")
        row += [f"{ratio:.2f}×" if ratio else "–", f"{own / entry['pass']:.0f}" if own else "–"]
    text = "Warm seconds\n\n" + markdown(["Workload", *names, "Speed-up", "Passes"], warm)
    if any(ratios):
        mean = statistics.geometric_mean(ratio for ratio in ratios if ratio)
        text += f"\nGeometric mean of the speed-up over the fastest peer: {mean:.2f}×\n"
    text += "\nCold seconds\n\n" + markdown(["Workload", *names], rows("cold"))
    return text + "\nPeak megabytes\n\n" + markdown(["Workload", *names], rows("megabytes"))


def plot(results: dict[str, Any], path: Path) -> None:
    """Suboptimality against time, one point per rung of the ladder."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import NullFormatter

    columns = min(len(results), 5)
    height = math.ceil(len(results) / columns)
    figure = Figure(figsize=(2.6 * columns + 1.5, 2.2 * height + 0.4), layout="constrained")
    lines = {}
    for place, (title, entry) in enumerate(results.items(), 1):
        axes = figure.add_subplot(height, columns, place, title=title, xscale="log", yscale="log")
        for name, result in entry["libraries"].items():
            points = [(seconds, max(error, 1e-9)) for seconds, error in result["trace"]]
            if "warm" in result:
                points[-1] = result["warm"], points[-1][1]
            if points:
                style = {"marker": "*", "ms": 11, "zorder": 3} if name == "jaxprox" else {}
                xs, ys = zip(*points, strict=True)
                color = f"C{list(LIBRARIES).index(name)}"
                (lines[name],) = axes.plot(xs, ys, **{"marker": ".", "color": color, **style})
        axes.axhline(ACCURACY, color="grey", linestyle=":")
        axes.set_ylim(5e-10, 1)
        axes.xaxis.set_minor_formatter(NullFormatter())
    figure.supxlabel("seconds")
    figure.supylabel("relative suboptimality")
    figure.legend(lines.values(), lines.keys(), loc="outside right center")
    figure.savefig(path, dpi=90)
