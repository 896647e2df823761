"""jaxprox at its defaults beside the fastest peer: `python -m benchmarks.scoreboard --help`."""

import argparse
import json
import queue
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import report, worker
from benchmarks.datasets import MissingData
from benchmarks.libraries import LIBRARIES, PEERS
from benchmarks.outside import ADELIE_PYTHON
from benchmarks.workloads import WORKLOADS, Workload

_START_UP = 60  # seconds for imports, loading and compilation


def records(python: str, *arguments: Any, limit: float) -> Iterator[dict[str, Any]]:
    """A worker's records, until it ends or takes more than `limit` seconds over one."""
    command = [python, "-m", "benchmarks.worker", *map(str, arguments)]
    root = Path(__file__).parents[1]
    lines: queue.Queue[str | None] = queue.Queue()
    with subprocess.Popen(command, cwd=root, stdout=subprocess.PIPE, text=True) as process:

        def pump() -> None:
            for line in process.stdout or ():
                if line.startswith(worker.MARK):
                    lines.put(line.removeprefix(worker.MARK))
            lines.put(None)

        threading.Thread(target=pump, daemon=True).start()
        try:
            wait = _START_UP + limit
            while (line := lines.get(timeout=wait)) is not None:
                yield json.loads(line)
                wait = limit
            if process.wait() != 0:
                yield {"crashed": True}
        except queue.Empty:
            return
        finally:
            process.kill()


def certified_optima(path: str) -> list[float]:
    """Dual bounds computed in NumPy, so that no library is trusted."""
    (record,) = records(sys.executable, "jaxprox", path, limit=600)
    if not np.all(np.divide(record["above"], record["optima"]) - 1 < 1e-8):
        raise RuntimeError("The reference optimum could not be certified.")
    return record["optima"]


def measure(name: str, path: str, optima: list[float], limit: float, best: float) -> dict[str, Any]:
    """It gives up on a library that is not yet accurate and already takes twice the `best` time."""
    python = ADELIE_PYTHON if name == "adelie" else sys.executable
    result: dict[str, Any] = {}
    deadline = np.inf
    patience = limit if name != "jaxprox" else _START_UP
    for record in records(python, name, path, json.dumps(optima), limit=patience):
        result |= record
        if "first" in record:
            deadline = time.monotonic() + 3.75 * limit
        is_rough = not record.get("error", 0) <= worker.ACCURACY
        if is_rough and (time.monotonic() > deadline or record["seconds"] > 2 * best):
            break
    return result


def compare(
    title: str, work: Workload, names: list[str], limit: float, only_fastest: bool = False
) -> dict[str, Any]:
    """The result of each library that is installed and suits the workload."""
    results, best = {}, np.inf
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder) / "workload.npz")
        worker.save(work, path)
        optima = certified_optima(path)
        for name in names:
            library = LIBRARIES[name]
            if work.kind not in library.kinds or work.X.shape[1] > library.max_columns:
                continue
            result = measure(name, path, optima, min(limit, 2 + 2 * best), best)
            if "absent" in result:
                print(f"{title}: {name} skipped, it is not installed", file=sys.stderr)
                continue
            results[name] = result
            print(f"{title}: {name} {report.cell(result, 'warm')}", file=sys.stderr)
            if only_fastest and name != "jaxprox":
                best = min(best, result.get("warm", np.inf))
    return results


def table(options: Any) -> report.Table:
    times = "First call (s)", "Warm (s)", "Peak (MB)", "Fastest peer", "Its warm time (s)"
    yield ["Job", *times, "Speed-up, first call", "Speed-up, warm"]
    ratios = []
    for title in options.workloads:
        try:
            work = WORKLOADS[title]()
        except MissingData as reason:
            print(f"{title}: skipped, {reason}", file=sys.stderr)
            continue
        peers = compare(title, work, ["jaxprox", *options.peers], options.limit, only_fastest=True)
        own = peers.pop("jaxprox")
        row = [title, *(report.cell(own, field) for field in ("first", "warm", "megabytes"))]
        finished = [(result["warm"], name) for name, result in peers.items() if "warm" in result]
        if finished and "warm" in own:
            seconds, name = min(finished)
            ratios.append((seconds / own["first"], seconds / own["warm"]))
            yield [*row, name, f"{seconds:.3g}", *(f"{ratio:.2f}×" for ratio in ratios[-1])]
        else:
            yield [*row, "–", "miss" if peers else "–", "–", "–"]
    if ratios:
        means = map(statistics.geometric_mean, zip(*ratios, strict=True))
        yield ["Geometric mean", *[""] * len(times), *(f"{mean:.2f}×" for mean in means)]


def main() -> None:
    parser = argparse.ArgumentParser(description="Time to within 1e-6 of the optimum, in float64.")
    add = parser.add_argument
    add("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS), metavar="NAME")
    add("--peers", nargs="+", choices=LIBRARIES, default=list(PEERS), metavar="NAME")
    add("--limit", type=float, default=4, help="seconds after which one run of a peer is a miss")
    header, *rows = table(parser.parse_args())
    print(report.markdown(header, rows))


if __name__ == "__main__":
    main()
