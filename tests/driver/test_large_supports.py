"""Dense problems whose support outgrows every copy of chosen columns."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import ElasticNet as PeerElasticNet

import jaxprox as jp
from jaxprox.linalg import design_of
from jaxprox.losses import Logistic, Squared
from jaxprox.penalties import ElasticNet, GroupL2, SparseGroup
from tests.reference import PROMISE, each_dtype, mean_loss, sample, solve

N, P = 40, 900
WEIGHTS = np.linspace(0, 2, N)
UNEQUAL = np.repeat(np.arange(60), np.tile([1, 39, 7, 13], 15))
GROUPS = {
    "unequal runs": UNEQUAL[::-1],
    "shuffled": np.random.default_rng(0).permutation(UNEQUAL),
    "wider than a block": np.arange(P) * 60 // P // 4 * 4,
}


def outgrows(loss, solution):
    return np.count_nonzero(solution.x) > design_of(loss.X).capacity()


@each_dtype
@pytest.mark.sampled(2)
def test_an_elastic_net(dtype, each_form):
    X, y = sample(N, P)
    X[:, 5], X[:, 6] = 0, 3
    loss = Squared(X.astype(dtype), y, sample_weight=WEIGHTS, fit_intercept=True)
    solution = jp.minimize(loss, ElasticNet(0.2, 0.02), solver=jp.solvers.ProxNewton())
    x = PeerElasticNet(0.2, l1_ratio=0.02, tol=1e-12, max_iter=10**5).fit(X, y, WEIGHTS).coef_
    assert solution.converged and outgrows(loss, solution)
    assert_allclose(solution.value, loss(x) + ElasticNet(0.2, 0.02)(x), rtol=PROMISE[dtype])


@pytest.mark.parametrize("layout", GROUPS)
def test_groups(layout, each_form):
    (X, y), groups, v = sample(N, P, kind="Logistic"), GROUPS[layout], cp.Variable(P)
    loss = Logistic(X, y, sample_weight=WEIGHTS, fit_intercept=True)
    solution = jp.minimize(loss, SparseGroup(0.02, 0.01, groups))
    norms = sum(cp.norm(v[groups == label]) for label in np.unique(groups))
    penalty = 0.02 * (0.01 * cp.norm1(v) + 0.99 * norms)
    optimum = solve(mean_loss("Logistic", X @ v + cp.Variable(), y, WEIGHTS) + penalty)
    assert solution.converged and outgrows(loss, solution)
    assert_allclose(solution.value, optimum, rtol=1e-6)


def test_units_beyond_float32_and_derivatives(each_form):
    X, y = sample(N, P)

    @jax.jit
    def fit(unit, strength):
        def score(strength):
            solution = jp.minimize(
                Squared(unit * X, y), GroupL2(unit * strength, UNEQUAL), tol=1e-9
            )
            return unit * solution.x.sum(), solution

        return jax.value_and_grad(score, has_aux=True)(strength)

    (total, solution), slope = fit(1.0, 0.05)
    assert solution.converged and outgrows(Squared(X, y), solution)
    assert_allclose(slope, (fit(1.0, 0.0501)[0][0] - fit(1.0, 0.0499)[0][0]) / 2e-4, rtol=1e-3)
    for unit in (1e-50, 1e50):
        assert_allclose(fit(unit, 0.05)[0][0], total, rtol=1e-6)
