"""The optima of l1-regularised logistic regression on LIBSVM data, at a strength of 1 / n.

From Tables 5.4 and 5.6 of Chen, "A Fast Reduced-Space Algorithmic Framework for Sparse
Optimization". Where the tables differ, the value is the one that LIBLINEAR reproduces.
"""

import functools

import jax
import pytest

import jaxprox as jp
from benchmarks.datasets import MissingData
from benchmarks.workloads import published
from tests.reference import SOLVERS

OPTIMA = {
    "heart": 0.38025, "sonar": 0.47238, "ionosphere": 0.37042, "german": 0.48005,
    "fourclass": 0.53305, "diabetes": 0.60913, "breast-cancer": 0.14626, "svmguide1": 0.32349,
    "mushrooms": 0.01014, "a9a": 0.32428, "w8a": 0.12206, "colon-cancer": 0.20047,
    "leu": 0.17995, "ijcnn1": 0.21391, "madelon": 0.51685,
}  # fmt: skip
UNSCALED = ("breast-cancer", "madelon", "german", "fourclass", "diabetes", "svmguide1")

load = functools.lru_cache(1)(published)


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.filterwarnings("ignore::jaxprox.ConvergenceWarning")
@pytest.mark.parametrize("solver", [None, *SOLVERS], ids=lambda solver: type(solver).__name__)
@pytest.mark.parametrize("name", OPTIMA)
def test_published_optima(name, solver):
    try:
        work = load(name)
    except MissingData as reason:
        pytest.skip(str(reason))
    may_give_up = name in UNSCALED and isinstance(solver, jp.solvers.LHAC | jp.solvers.FISTA)
    solution = jp.minimize(
        jp.losses.Logistic(work.X, work.y),
        jp.penalties.L1(work.strengths[0]),
        solver=solver,
        max_steps=1000 if may_give_up else None,
    )
    value = work.objectives(jax.device_get(solution.x))[0]
    assert solution.converged or may_give_up
    assert not solution.converged or round(value, 5) == OPTIMA[name]
    assert value - solution.gap <= OPTIMA[name] + 5e-6
