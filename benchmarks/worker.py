"""One library on one workload, in a process of its own. It prints one JSON record a line."""

import importlib.util
import json
import sys
import warnings
from typing import Any

import numpy as np
import scipy.sparse

from benchmarks.libraries import LIBRARIES, Fit
from benchmarks.timing import fastest, peak_megabytes, timed
from benchmarks.workloads import Workload

ACCURACY = 1e-6
LADDER = [10.0**-exponent for exponent in range(1, 13)]
MARK = "record: "


def save(work: Workload, path: str) -> None:
    """As plain arrays, since a peer may run under another NumPy."""
    X = work.X
    parts = {"X": X}
    if scipy.sparse.issparse(X):
        parts = {"data": X.data, "indices": X.indices, "indptr": X.indptr, "shape": X.shape}
    np.savez(path, **{**{k: v for k, v in work._asdict().items() if k != "X"}, **parts})


def load(path: str) -> Workload:
    stored = dict(np.load(path))
    X = stored.get("X")
    if X is None:
        parts = stored["data"], stored["indices"], stored["indptr"]
        X = scipy.sparse.csc_matrix(parts, shape=tuple(stored["shape"]))
    size = int(stored["group_size"])
    return Workload(str(stored["loss"]), X, stored["y"], stored["strengths"], size)


def report(**record: Any) -> None:
    print(MARK + json.dumps(record), flush=True)


def climb_ladder(work: Workload, fit: Fit, optima: np.ndarray) -> None:
    """Tighten the tolerance until the answer is accurate enough, then time that run."""
    fit(LADDER[0])
    report(compiled=True)
    for tol in LADDER:
        seconds, answer = timed(lambda tol=tol: fit(tol))
        complete = np.size(answer) == len(optima) * work.X.shape[1]
        error = float(np.max(work.objectives(answer) / optima - 1)) if complete else np.inf
        report(tol=tol, seconds=seconds, error=error)
        if error <= ACCURACY:
            if seconds < 2:
                seconds = min(seconds, fastest(lambda tol=tol: fit(tol)))
            report(tol=tol, warm=seconds)
            return


def main(name: str, path: str, task: str, argument: str) -> None:
    warnings.simplefilter("ignore")
    library = LIBRARIES[name]
    if importlib.util.find_spec(library.module) is None:
        report(absent=True)
        return
    work = load(path)
    fit = library.adapter(work)
    if task == "ladder":
        climb_ladder(work, fit, np.array(json.loads(argument)))
    elif task == "cold":
        report(cold=timed(lambda: fit(float(argument)))[0])
        report(megabytes=peak_megabytes(lambda: fit(float(argument))))
    else:
        answer = fit(float(argument))
        report(optima=work.lower_bounds(answer).tolist(), above=work.objectives(answer).tolist())


if __name__ == "__main__":
    main(*sys.argv[1:])
