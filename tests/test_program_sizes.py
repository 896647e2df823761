"""Budgets for what a solve compiles to, and for how often it would keep a GPU waiting."""

import jax
import pytest

from benchmarks.programs import COMPOSED, FUNCTION, PROBLEMS, SOLVERS, counts

pytestmark = pytest.mark.slow
# Each release of XLA fuses a little differently.
on_the_measured_release = pytest.mark.skipif(
    not jax.__version__.startswith("0.10."), reason="the budgets are for JAX 0.10"
)


def over_budget(found, kernels, loops):
    assert len(found) == len(SOLVERS) * len(PROBLEMS) + 2
    return {
        name: size
        for name, size in found.items()
        if not (0 < size[0] <= kernels.get(name, kernels[None]))
        or size[1] > (loops.get(name) or loops[name.partition(",")[0]])
    }


@on_the_measured_release
def test_kernels_and_loops_with_the_engine(engine):
    kernels = {None: 180, "FISTA, Lasso": 70, FUNCTION: 215, COMPOSED: 320}
    loops = dict.fromkeys(SOLVERS, 4) | {"FISTA, Lasso": 2, "Default solver": 6, COMPOSED: 7}
    assert not over_budget(counts("engine"), kernels, loops)


@on_the_measured_release
def test_kernels_and_loops_without_it():
    loops = {"FISTA": 4, "LHAC": 6, "FaRSA": 9, "ProxNewton": 11, "Default solver": 8, COMPOSED: 7}
    assert not over_budget(counts("jax"), {None: 300, "FISTA, Lasso": 70, COMPOSED: 320}, loops)


def test_waits_for_the_host():
    found = counts("waits")
    assert list(found) == list(SOLVERS) and all(0 < waits <= 100 for _, waits in found.values()), (
        found
    )
