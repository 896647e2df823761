"""The graphical lasso beside gglasso: `python -m benchmarks.covariance --help`."""

import argparse
import contextlib
import importlib.util
import io
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import scipy.io

import jaxprox as jp
from benchmarks.datasets import MissingData, data_file
from benchmarks.libraries import Fit
from benchmarks.report import markdown
from benchmarks.timing import fastest, peak_megabytes, timed
from benchmarks.worker import ACCURACY, LADDER

STRENGTH = 0.5  # on the diagonal too, as in Scheinberg and Tang
OPTIMA = {"glasso-er": 923.104246042, "glasso-leukemia": 1697.88695201}


def load(name: str) -> np.ndarray:
    stored = scipy.io.loadmat(data_file("covariance", "ER" if name == "glasso-er" else "Leukemia"))
    S = stored["S"] if "S" in stored else np.corrcoef(stored["X"], rowvar=False)
    return (S + S.T) / 2


def objective(S: np.ndarray, precision: Any) -> float:
    precision = np.asarray(precision, float)
    eigenvalues = np.linalg.eigvalsh(precision)
    if eigenvalues[0] <= 0:
        return np.inf
    return np.vdot(S, precision) - np.log(eigenvalues).sum() + STRENGTH * abs(precision).sum()


def jaxprox(S: np.ndarray, solver: Any = None) -> Fit:
    solve = partial(jp.models.covariance.graphical_lasso, jax.device_put(S), STRENGTH)
    return lambda tol: np.asarray(solve(penalize_diagonal=True, solver=solver, tol=tol).x)


def gglasso(S: np.ndarray) -> Fit:
    from gglasso.solver.single_admm_solver import block_SGL

    def fit(tol: float) -> Any:
        with contextlib.redirect_stdout(io.StringIO()):
            options = {"tol": tol, "rtol": tol, "max_iter": 100_000, "off_diagonal_l1": False}
            return block_SGL(S, STRENGTH, np.eye(len(S)), **options)["Theta"]

    return fit


def climb(fit: Fit, accurate: Callable[[Any], bool], limit: float) -> tuple[float, float | None]:
    """The time and tolerance of the first accurate run; or a time that is too short for one."""
    for tol in LADDER:
        seconds, answer = timed(partial(fit, tol))
        if accurate(answer):
            return min(seconds, fastest(partial(fit, tol), 5)) if seconds < 5 else seconds, tol
        if seconds > limit:
            break
    return seconds, None


def compare(name: str, libraries: dict[str, Any], limit: float) -> list[list[str]]:
    S, rows, own = load(name), [], None
    for title, adapter in libraries.items():
        fit = adapter(S)
        first = timed(partial(fit, LADDER[0]))[0]
        seconds, tol = climb(fit, lambda X: objective(S, X) / OPTIMA[name] - 1 <= ACCURACY, limit)
        own, over = own or seconds, "" if tol else "over "
        peak = peak_megabytes(partial(fit, LADDER[1]))
        cells = f"{over}{seconds:.3g}", f"{over}{seconds / own:.1f}×", f"{first:.1f}"
        rows.append(
            [name, title, *cells, "–" if peak is None else f"{peak * 2**20 / S.nbytes:.0f}"]
        )
        print(*rows[-1], file=sys.stderr)
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description="Time to within 1e-6 of the optimum, in float64.")
    parser.add_argument("--workloads", nargs="+", choices=OPTIMA, default=list(OPTIMA))
    parser.add_argument("--limit", type=float, default=150, help="seconds that end a ladder")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    libraries = {"jaxprox": jaxprox, "jaxprox, LHAC": partial(jaxprox, solver=jp.solvers.LHAC())}
    if importlib.util.find_spec("gglasso"):
        libraries["gglasso"] = gglasso
    else:
        print("gglasso: skipped, it is not installed", file=sys.stderr)
    rows = []
    for name in options.workloads:
        try:
            rows += compare(name, libraries, options.limit)
        except MissingData as reason:
            print(f"{name}: skipped, {reason}", file=sys.stderr)
    header = ["Workload", "Library", "Seconds", "Over jaxprox", "First call", "Peak (copies of S)"]
    print(markdown(header, rows))


if __name__ == "__main__":
    main()
