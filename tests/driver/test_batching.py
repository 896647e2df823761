"""Each member of a batch gets the result of its solo run."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import jaxprox as jp
from jaxprox.losses import Logistic, Squared
from jaxprox.penalties import L1, GroupL2
from tests.reference import each_setting, each_solver, lasso_optimum, sample

RNG = np.random.default_rng(0)


def assert_members_equal(fit, *inputs, atol=1e-9):
    fit = jax.jit(fit)
    batch = jax.vmap(fit)(*inputs)
    assert batch.converged.all()
    for k, member in enumerate(zip(*inputs, strict=True)):
        assert_allclose(batch.x[k], fit(*member).x, atol=atol)
    return batch


@each_setting
@pytest.mark.slow
@pytest.mark.sampled(2)
def test_strengths_weights_targets_and_bootstraps(container, solver, dtype):
    X = container(sample(30, 140)[0].astype(dtype))

    def fit(strength, weights, y, counts):
        loss = Logistic(X, y, sample_weight=counts, fit_intercept=True)
        return jp.minimize(loss, L1(strength, weights), solver=solver)

    rng = np.random.default_rng(0)
    inputs = rng.uniform(0.5, 2, (3, 140)), rng.random((3, 30)) < 0.5, rng.poisson(1, (3, 30))
    atol = 1e-9 if dtype == np.float64 else 1e-3
    assert_members_equal(fit, np.array([1, 0.1, 0.03]), *inputs, atol=atol)


@each_solver
@pytest.mark.sampled(2)
def test_whole_problems(solver, each_platform):
    def fit(X, y):
        return jp.minimize(Squared(X, y), L1(0.05), solver=solver, tol=1e-10)

    problems = zip(*(sample(20, 8, seed) for seed in range(3)), strict=True)
    assert_members_equal(fit, *map(np.array, problems), atol=1e-7)


def test_whole_sparse_problems():
    problems = [sample(20, 8, seed) for seed in range(3)]
    matrices = [jp.linalg.SparseMatrix(scipy.sparse.csr_array(X)) for X, _ in problems]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *matrices)
    values = jax.vmap(lambda X, y: jp.minimize(Squared(X, y), L1(0.05)).value)(
        stacked, np.array([y for _, y in problems])
    )
    assert_allclose(values, [lasso_optimum(X, y, 0.05) for X, y in problems], rtol=1e-6)


def test_nested_batches_and_scan():
    X, y = sample(20, 8)
    strengths, ratios = np.array([0.3, 0.1, 0.03]), np.array([0.5, 1.0])

    def fit(strength, ratio, x0=None):
        return jp.minimize(Squared(X, y), jp.penalties.ElasticNet(strength, ratio), x0, tol=1e-12).x

    def warm_starts(ratio):
        return jax.lax.scan(lambda x, s: (fit(s, ratio, x),) * 2, np.zeros(8), strengths)[1]

    solo = [[fit(strength, ratio) for strength in strengths] for ratio in ratios]
    grid = jax.vmap(jax.vmap(fit, (0, None)), (None, 0))(strengths, ratios)
    assert_allclose(grid, solo, atol=1e-12)
    assert_allclose(jax.vmap(warm_starts)(ratios), solo, atol=1e-6)


@pytest.mark.parametrize("kind", ["callable", "operator"])
def test_batched_values_in_a_closure(kind):
    X, y = sample(20, 8)

    def fit(scale, rows):
        def product(x):
            return scale * (X @ x)[rows]

        if kind == "operator":
            return jp.minimize(Squared(jp.linalg.LinearOperator(product, (20, 8)), y), L1(0.05))
        return jp.minimize(lambda x: jnp.mean((product(x) - y) ** 2), L1(0.05), jnp.zeros(8))

    assert_members_equal(fit, np.array([1.0, 2.0]), RNG.integers(0, 20, (2, 20)))


@pytest.mark.parametrize("kind", ["targets", "sparse", "problems", "groups", "float32"])
def test_large_batches_of_least_squares(kind, engine):
    X, y = map(np.array, zip(*(sample(20, 30, seed) for seed in range(64)), strict=True))
    X, tol = (X.astype(np.float32), 1e-4) if kind == "float32" else (X, 1e-6)
    shared = scipy.sparse.csr_array(X[0]) if kind == "sparse" else X[0]
    strengths = np.geomspace(1, 1e-3, 64)
    y[1], strengths[2], strengths[3] = np.nan, -1, 0

    @jax.jit
    def fit(X, y, strength):
        penalty = GroupL2(strength, np.arange(30) // 3) if kind == "groups" else L1(strength)
        loss = Squared(X if kind == "problems" else shared, y, fit_intercept=True)
        return jp.minimize(loss, penalty)

    batch = jax.vmap(fit)(X, y, strengths)
    solo = jax.tree.map(lambda *fields: np.array(fields), *map(fit, X, y, strengths))
    assert_array_equal(batch.status[:4], solo.status[:4])
    assert np.all(batch.converged >= solo.converged)
    assert_allclose(batch.value[4:], solo.value[4:], rtol=tol)


@pytest.mark.parametrize("solver", [None, jp.solvers.FISTA()], ids=["default", "FISTA"])
def test_shared_data_is_not_copied(solver, each_platform):
    X, y = sample(1000, 200)

    def fit(X, strength):
        return jp.minimize(Squared(X, y), L1(strength), solver=solver).x

    program = jax.jit(jax.vmap(fit, (None, 0))).lower(X, np.ones(64)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 8 * X.nbytes
