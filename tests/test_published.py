"""The optima of l1-regularised logistic regression on LIBSVM data, at a strength of 1 / n."""

import functools

import jax
import pytest

import jaxprox as jp
from benchmarks.datasets import MissingData
from benchmarks.solvers import penalty_for
from benchmarks.workloads import PUBLISHED, SCALED, published
from tests.reference import SOLVERS, TOOLKIT, name_of

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::jaxprox.ConvergenceWarning"),
]

load = functools.lru_cache(1)(published)
LARGE = "a9a", "w8a", "madelon", "ijcnn1"  # the others take far less time to solve than to compile


def check(name, solver, may_give_up=False):
    try:
        work = load(name)
    except MissingData as reason:
        pytest.skip(str(reason))
    jax.config.update("jax_disable_most_optimizations", name not in LARGE)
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


@pytest.mark.parametrize("name", PUBLISHED)
def test_the_default_solver(name, engine):
    check(name, None)


@pytest.mark.parametrize("name", PUBLISHED)
def test_the_default_solver_without_the_engine(name, without_engine):
    check(name, None)


@pytest.mark.parametrize("solver", SOLVERS[1:], ids=name_of)
@pytest.mark.parametrize("name", PUBLISHED)
def test_the_other_main_solvers(name, solver):
    check(name, solver, name not in SCALED and not isinstance(solver, jp.solvers.FaRSA))


@pytest.mark.sampled(9)
@pytest.mark.parametrize("solver", [*TOOLKIT, jp.solvers.FrankWolfe()], ids=name_of)
@pytest.mark.parametrize("name", SCALED)
def test_the_toolkit(name, solver):
    check(name, solver)
