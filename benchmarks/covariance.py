"""The graphical lasso beside R's glassoFast: `python -m benchmarks.covariance --help`."""

import argparse
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.io

import jaxprox as jp
from benchmarks.datasets import MissingData, data_file
from benchmarks.outside import RSCRIPT
from benchmarks.report import markdown
from benchmarks.timing import fastest, peak_megabytes, timed
from benchmarks.worker import ACCURACY, LADDER

STRENGTH = 0.5  # on the diagonal too, as in Scheinberg and Tang
OPTIMA = {"glasso-er": 923.104246042, "glasso-leukemia": 1697.88695201}
NAMED = {"ProxNewton": jp.solvers.ProxNewton(), "LHAC": jp.solvers.LHAC()}

_IN_R = """
given <- commandArgs(trailingOnly = TRUE)
order <- as.integer(given[2])
S <- matrix(readBin(given[1], "double", order^2), order)
solve <- glassoFast::glassoFast
began <- Sys.time()
precision <- solve(S, rho = as.double(given[3]), thr = as.double(given[4]))$wi
cat(difftime(Sys.time(), began, units = "secs"))
writeBin(as.vector(precision), given[1])
"""


def load(name: str) -> np.ndarray:
    stored = scipy.io.loadmat(data_file("covariance", "ER" if name == "glasso-er" else "Leukemia"))
    S = stored["S"] if "S" in stored else np.corrcoef(stored["X"], rowvar=False)
    return (S + S.T) / 2


def sparse_graph(order: int, samples: int = 1000) -> np.ndarray:
    """Sample correlations of variables that each depend on two earlier ones, chosen at random."""
    rng = np.random.default_rng(0)
    variables = rng.normal(size=(order, samples))
    for k in range(2, order):
        variables[k] += rng.choice([-0.5, 0.5], 2) @ variables[rng.choice(k, 2, replace=False)]
    return np.corrcoef(variables)


WORKLOADS: dict[str, tuple[Callable[[], np.ndarray], float, dict[str, Any]]] = {
    "glasso-er": (partial(load, "glasso-er"), STRENGTH, NAMED),
    "glasso-er-weak": (partial(load, "glasso-er"), 0.2, NAMED),
    "glasso-leukemia": (partial(load, "glasso-leukemia"), STRENGTH, NAMED),
    "glasso-5000": (partial(sparse_graph, 5000), 0.15, {}),
}


def objective(S: np.ndarray, precision: Any, strength: float = STRENGTH) -> float:
    precision = np.asarray(precision, float)
    try:
        log_det = 2 * np.log(np.linalg.cholesky((precision + precision.T) / 2).diagonal()).sum()
    except np.linalg.LinAlgError:
        return np.inf
    return np.vdot(S, precision) - log_det + strength * abs(precision).sum()


def jaxprox(S: np.ndarray, strength: float, solver: Any, tol: Any = None) -> tuple[float, Any]:
    """The seconds, and the precision matrix."""
    fit = partial(jp.models.covariance.graphical_lasso, penalize_diagonal=True, solver=solver)
    return timed(lambda: np.asarray(fit(S, strength, tol=tol).x))


def glassofast(S: np.ndarray, strength: float, tol: float) -> tuple[float, Any]:
    """The seconds that R measured, and the precision matrix."""
    with tempfile.TemporaryDirectory() as folder:
        script, matrix = Path(folder, "fit.R"), Path(folder, "matrix")
        script.write_text(_IN_R)
        S.tofile(matrix)
        command = map(str, (RSCRIPT, script, matrix, len(S), strength, tol))
        return float(subprocess.check_output(list(command))), np.fromfile(matrix).reshape(S.shape)


def at_equal_accuracy(fit: Callable[[float], Any], accurate: Callable[[Any], bool]) -> float:
    """The best of three runs at the loosest tolerance that is accurate enough."""
    for tol in LADDER[:9]:
        seconds, answer = fit(tol)
        if accurate(answer):
            return min(seconds, fit(tol)[0], fit(tol)[0])
    return np.nan


def compare(name: str) -> list[list[str]]:
    make, strength, named = WORKLOADS[name]
    S, peer = make(), np.nan
    solvers = {"Default": None, **named}
    fits = {title: partial(jaxprox, S, strength, solver) for title, solver in solvers.items()}
    firsts = {title: fit()[0] for title, fit in fits.items()}
    tight = jp.models.covariance.graphical_lasso(S, strength, penalize_diagonal=True, tol=1e-9)
    print(name, np.count_nonzero(np.triu(tight.x, 1)), "edges", file=sys.stderr)

    def accurate(X: Any) -> bool:
        return objective(S, X, strength) / float(tight.value - tight.gap) - 1 <= ACCURACY

    rows = []
    if RSCRIPT:
        peer = at_equal_accuracy(partial(glassofast, S, strength), accurate)
        rows.append([name, "glassoFast", f"{peer:.3g}", "1", "–", "–", "–"])
    for title, fit in fits.items():
        seconds, peak = at_equal_accuracy(fit, accurate), peak_megabytes(fit)
        times = seconds, seconds / peer, fastest(fit), firsts[title]
        rows.append(
            [name, title, *(f"{t:.3g}" for t in times), "–" if peak is None else f"{peak:.0f}"]
        )
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description="Time to within 1e-6 of the optimum, in float64.")
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    jax.devices()
    if RSCRIPT is None:
        print("glassoFast: skipped, R is not installed", file=sys.stderr)
    rows = []
    for name in options.workloads:
        try:
            rows += compare(name)
        except MissingData as reason:
            print(f"{name}: skipped, {reason}", file=sys.stderr)
    times = "Equal accuracy (s)", "Over glassoFast", "Default tol (s)", "First call (s)"
    header = ["Workload", "Solver", *times, "Peak (MB)"]
    print(markdown(header, rows))


if __name__ == "__main__":
    main()
