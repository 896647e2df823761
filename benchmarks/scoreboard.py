"""Time jaxprox and its peers side by side: `python -m benchmarks.scoreboard --help`."""

import argparse
import json
import queue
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
    (record,) = records(sys.executable, "jaxprox", path, "optima", 1e-9, limit=600)
    if not np.all(np.divide(record["above"], record["optima"]) - 1 < 1e-8):
        raise RuntimeError("The reference optimum could not be certified.")
    return record["optima"]


def measure(name: str, path: str, optima: list[float], options: Any) -> dict[str, Any]:
    python = options.adelie_python if name == "adelie" else sys.executable
    result: dict[str, Any] = {"trace": []}
    deadline = np.inf
    for record in records(python, name, path, "ladder", json.dumps(optima), limit=options.limit):
        if "error" in record:
            result["trace"].append((record["seconds"], record["error"]))
            if time.monotonic() > deadline and not record["error"] <= worker.ACCURACY:
                break
        elif "compiled" in record:
            deadline = time.monotonic() + 3.75 * options.limit
        else:
            result |= record
    if "warm" in result and not options.warm_only:
        for record in records(python, name, path, "cold", result["tol"], limit=2 * options.limit):
            result |= record
    return result


def pass_seconds(work: Workload) -> float:
    """One `r @ X` over the whole matrix, in NumPy or SciPy."""
    return worker.fastest(lambda: work.y @ work.X, budget=0.5, most=50)


def compare(title: str, work: Workload, options: Any) -> dict[str, Any]:
    """The result of each of `options.libraries` that is installed and suits the workload."""
    results = {}
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder) / "workload.npz")
        worker.save(work, path)
        optima = certified_optima(path)
        for name in options.libraries:
            library = LIBRARIES[name]
            if work.kind not in library.kinds or work.X.shape[1] > library.max_columns:
                continue
            result = measure(name, path, optima, options)
            if "absent" in result:
                print(f"{title}: {name} skipped, it is not installed", file=sys.stderr)
                continue
            results[name] = result
            print(f"{title}: {name} {report.cell(result, 'warm')}", file=sys.stderr)
    return results


def run(options: Any) -> dict[str, Any]:
    options.output.mkdir(parents=True, exist_ok=True)
    results: dict[str, Any] = {}
    for title in options.workloads:
        try:
            work = WORKLOADS[title]()
        except MissingData as reason:
            print(f"{title}: skipped, {reason}", file=sys.stderr)
            continue
        results[title] = {"pass": pass_seconds(work), "libraries": compare(title, work, options)}
        (options.output / "results.json").write_text(json.dumps(results, indent=1))
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description="Time to within 1e-6 of the optimum, in float64.")
    add = parser.add_argument
    add("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS), metavar="NAME")
    add("--libraries", nargs="+", choices=LIBRARIES, default=["jaxprox", *PEERS], metavar="NAME")
    add("--adelie-python", default=sys.executable, help="adelie needs NumPy 1 beside it")
    add("--limit", type=float, default=12, help="seconds after which one run is a miss")
    add("--warm-only", action="store_true", help="skip cold time and memory")
    add("--output", type=Path, default=Path("build/scoreboard"), help="a folder for the results")
    options = parser.parse_args()
    results = run(options)
    tables = report.tables(results)
    print(tables)
    (options.output / "tables.md").write_text(tables)
    if results:
        report.plot(results, options.output / "scoreboard.png")


if __name__ == "__main__":
    main()
