"""Every solver on the scaled sets of Chen's thesis: `python -m benchmarks.solvers`."""

import sys
import warnings
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxprox as jp
from benchmarks.datasets import MissingData
from benchmarks.report import markdown
from benchmarks.timing import fastest, timed
from benchmarks.worker import ACCURACY
from benchmarks.workloads import PUBLISHED, SCALED, Workload, published
from jaxprox import solvers

SOLVERS = {
    "ProxNewton": solvers.ProxNewton(),
    "FaRSA": solvers.FaRSA(),
    "LHAC": solvers.LHAC(),
    "FISTA": solvers.FISTA(),
    "OBA": solvers.OBA(),
    "ShrinkNewton": solvers.ShrinkNewton(),
    "ShrinkNewton, subsample 0.2": solvers.ShrinkNewton(subsample=0.2),
    "InteriorPoint": solvers.InteriorPoint(),
    "OWLQN": solvers.OWLQN(),
    "NonlinearCG": solvers.NonlinearCG(),
    "SpaRSA": solvers.SpaRSA(),
    "Continuation": solvers.Continuation(),
    "HeavyBall": solvers.HeavyBall(),
    "CoordinateDescent": solvers.CoordinateDescent(),
    "CoordinateDescent, cyclic": solvers.CoordinateDescent(order="cyclic"),
    "CoordinateDescent, accelerated": solvers.CoordinateDescent(accelerate=True),
    "FrankWolfe": solvers.FrankWolfe(),
}


def penalty_for(solver: solvers.Solver, work: Workload) -> Any:
    """Frank-Wolfe gets the l1 ball that has the same solution."""
    penalty = jp.penalties.L1(work.strengths[0])
    if not isinstance(solver, solvers.FrankWolfe):
        return penalty
    best = jp.minimize(jp.losses.Logistic(work.X, work.y), penalty, tol=1e-9).x
    return jp.penalties.L1Ball(np.abs(best).sum())


def cell(solver: solvers.Solver, name: str, work: Workload, optimum: float) -> str:
    """Milliseconds for the fewest steps, to within a factor of √2, that are accurate enough."""
    loss, penalty = jp.losses.Logistic(work.X, work.y), penalty_for(solver, work)

    def fit(steps: int) -> np.ndarray:
        return np.asarray(jp.minimize(loss, penalty, solver=solver, tol=0.0, max_steps=steps).x)

    fit(0)
    for steps in np.unique(np.geomspace(1, 2**18, 37).round().astype(int)):
        seconds, x = timed(partial(fit, steps))
        value = work.objectives(x)[0]
        if value / optimum - 1 <= ACCURACY and round(value, 5) == PUBLISHED[name]:
            if seconds < 0.5:
                seconds = fastest(partial(fit, steps), budget=0.3)
            return f"{1e3 * seconds:.{max(0, 2 - len(str(int(1e3 * seconds))))}f}"
        if seconds > 20:
            break
    return "miss"


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jp.ConvergenceWarning)
    columns = {}
    for name in sys.argv[1:] or SCALED:
        try:
            work = published(name)
        except MissingData as reason:
            print(f"{name}: skipped, {reason}", file=sys.stderr)
            continue
        loss, penalty = jp.losses.Logistic(work.X, work.y), jp.penalties.L1(work.strengths[0])
        optimum = work.lower_bounds(jp.minimize(loss, penalty, tol=1e-9).x)[0]
        columns[name] = [cell(solver, name, work, optimum) for solver in SOLVERS.values()]
        print(name, *columns[name], file=sys.stderr)
        jax.clear_caches()
    print(markdown(["Solver", *columns], list(zip(SOLVERS, *columns.values(), strict=True))))


if __name__ == "__main__":
    main()
