"""What LHAC's working set has to give. `test_contract.py` checks its answers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxprox as jp
from tests.reference import sample


@pytest.mark.parametrize("working_set", ["standard", "greedy"])
def test_columns_that_are_never_wanted_cost_no_steps(working_set, each_form):
    X, y = sample(40, 60)
    idle = np.random.default_rng(1).normal(size=(40, 6000)) / 8
    solver, penalty = jp.solvers.LHAC(working_set=working_set), jp.penalties.L1(0.02)
    losses = (jp.losses.Logistic(data, y > 0) for data in (X, np.hstack([X, idle])))
    narrow, wide = (jp.minimize(loss, penalty, solver=solver) for loss in losses)
    assert wide.converged and not wide.x[60:].any()
    assert_allclose(wide.value, narrow.value, rtol=1e-6)
    assert wide.num_steps <= 1.5 * narrow.num_steps
