"""One library on one workload, in a process of its own. It prints one JSON record a line."""

import importlib.util
import json
import sys
import warnings
from typing import Any

import numpy as np
import scipy.sparse

from benchmarks.libraries import LIBRARIES, Fit, SelfTimed
from benchmarks.outside import RSCRIPT
from benchmarks.timing import peak_megabytes, timed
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


def clocked(fit: Fit, tol: Any) -> tuple[float, Any]:
    seconds, answer = timed(lambda: fit(tol))
    return answer if isinstance(answer, SelfTimed) else (seconds, answer)


def climb_ladder(work: Workload, fit: Fit, optima: np.ndarray, ladder: list[Any]) -> None:
    """Tighten the tolerance until the answer is accurate enough, then time that run."""
    report(first=clocked(fit, ladder[0])[0])
    for tol in ladder:
        seconds, answer = clocked(fit, tol)
        complete = np.size(answer) == len(optima) * work.X.shape[1]
        error = float(np.max(work.objectives(answer) / optima - 1)) if complete else np.inf
        report(seconds=seconds, error=error)
        if error <= ACCURACY:
            more = [clocked(fit, tol)[0] for _ in range(min(int(1.5 / seconds), 9))]
            report(warm=min([seconds, *more]))
            return


def main(name: str, path: str, optima: str | None = None) -> None:
    warnings.simplefilter("ignore")
    library = LIBRARIES[name]
    if not (importlib.util.find_spec(library.module) if library.module else RSCRIPT):
        report(absent=True)
        return
    work = load(path)
    fit = library.adapter(work)
    if optima is None:
        answer = fit(1e-9)
        report(optima=work.lower_bounds(answer).tolist(), above=work.objectives(answer).tolist())
    elif name == "jaxprox":
        climb_ladder(work, fit, np.array(json.loads(optima)), [None])
        report(megabytes=peak_megabytes(lambda: fit(None)))
    else:
        climb_ladder(work, fit, np.array(json.loads(optima)), LADDER)


if __name__ == "__main__":
    main(*sys.argv[1:])
