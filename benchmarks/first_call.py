"""The first call of each main solver beside jaxopt's: `python -m benchmarks.first_call`."""

import statistics
import subprocess
import sys
from typing import Any

import jax
import jax.numpy as jnp

import jaxprox as jp
from benchmarks.datasets import correlated
from benchmarks.report import markdown
from benchmarks.timing import timed
from benchmarks.workloads import relative

SOLVERS = "jaxopt", "FISTA", "ProxNewton", "FaRSA", "LHAC"
PROBLEMS = "Lasso", "Callable on a pytree"
PROCESSES = 3


def plain_loss(w: Any, X: Any, y: Any) -> Any:
    return jnp.mean((X @ w - y) ** 2) / 2


def tree_loss(params: Any, X: Any, y: Any) -> Any:
    return plain_loss(params["weight"], X, y - params["bias"])


def first_call(solver: str, problem: str) -> float:
    import jaxopt

    jax.config.update("jax_enable_x64", True)
    work = relative("squared", *correlated(200, 1000), 0.1)
    data, strength, zeros = (work.X, work.y), float(work.strengths[0]), 0 * work.X[0]
    x0, penalty = {"weight": zeros, "bias": zeros[0]}, jp.penalties.L1(strength)
    jax.devices()

    def solve() -> Any:
        if solver == "jaxopt":
            plain, tree = (plain_loss, zeros, strength), {"weight": strength, "bias": 0.0}
            loss, start, strengths = plain if problem == "Lasso" else (tree_loss, x0, tree)
            peer = jaxopt.ProximalGradient(loss, jaxopt.prox.prox_lasso)
            return peer.run(start, strengths, *data)
        method = getattr(jp.solvers, solver)()
        if problem == "Lasso":
            return jp.minimize(jp.losses.Squared(*data), penalty, solver=method)
        penalties = {"weight": penalty, "bias": None}
        return jp.minimize(tree_loss, penalties, x0, args=data, solver=method)

    return timed(lambda: jax.block_until_ready(solve()))[0]


def median_seconds(solver: str, problem: str) -> float:
    command = [sys.executable, "-W", "ignore", "-m", "benchmarks.first_call", solver, problem]
    return statistics.median(float(subprocess.check_output(command)) for _ in range(PROCESSES))


def main() -> None:
    rows = []
    for problem in PROBLEMS:
        peer, *ours = (median_seconds(solver, problem) for solver in SOLVERS)
        cells = [f"{seconds:.2f} ({seconds / peer:.1f}×)" for seconds in ours]
        rows.append([problem, jax.__version__, f"{peer:.2f}", *cells])
    print(markdown(["Problem", "JAX", *SOLVERS], rows))


if __name__ == "__main__":
    print(first_call(*sys.argv[1:])) if sys.argv[1:] else main()
