"""The optima of l1-regularised logistic regression on LIBSVM data, at a strength of 1 / n."""

import functools

import jax
import pytest

import jaxprox as jp
from benchmarks.datasets import MissingData
from benchmarks.solvers import penalty_for
from benchmarks.workloads import PUBLISHED, SCALED, published
from tests.reference import SOLVERS, TOOLKIT, name_of

# ProxNewton is the default. `python -m benchmarks.solvers` takes every solver to every scaled set.
CASES = [(name, solver) for name in PUBLISHED for solver in (None, *SOLVERS[1:])]
CASES += [
    (name, solver)
    for k, solver in enumerate([*TOOLKIT, jp.solvers.FrankWolfe()])
    for name in [("mushrooms", "colon-cancer", "sonar")[k % 3]]
]

load = functools.lru_cache(1)(published)


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.filterwarnings("ignore::jaxprox.ConvergenceWarning")
@pytest.mark.parametrize(("name", "solver"), CASES, ids=name_of)
def test_published_optima(name, solver):
    try:
        work = load(name)
    except MissingData as reason:
        pytest.skip(str(reason))
    may_give_up = name not in SCALED and isinstance(solver, jp.solvers.LHAC | jp.solvers.FISTA)
    solution = jp.minimize(
        jp.losses.Logistic(work.X, work.y),
        penalty_for(solver, work),
        solver=solver,
        max_steps=1000 if may_give_up else None,
    )
    value = work.objectives(jax.device_get(solution.x))[0]
    assert solution.converged or may_give_up
    assert not solution.converged or round(value, 5) == PUBLISHED[name]
    assert value - solution.gap <= PUBLISHED[name] + 5e-6
