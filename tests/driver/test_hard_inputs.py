"""Inputs on which libraries of this kind have failed, for every solver, dense and sparse."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import jaxprox as jp
from jaxprox.losses import Logistic, Poisson, Squared
from jaxprox.penalties import L1
from tests.reference import SOLVERS, each_container, lasso_optimum, name_of, sample

# None is the engine, where there is one.
each_solver = pytest.mark.parametrize("solver", [*SOLVERS, None], ids=name_of)


@each_solver
@each_container
def test_unpenalised_terms(container, solver):
    solution = jp.minimize(Squared(container(np.eye(2)), [1, 2]), L1(1.0, [0, 0]), solver=solver)
    assert solution.converged
    assert_allclose(solution.x, [1, 2], rtol=1e-9)


@each_solver
@each_container
def test_an_intercept_beside_a_single_column(container, solver):
    loss = Squared(
        container(np.array([[0.0], [0], [1], [1]])), [10, 10, 12, 12], fit_intercept=True
    )
    solution = jp.minimize(loss, L1(1e-8), solver=solver)
    assert solution.converged
    assert_allclose([solution.x[0], loss.intercept(solution.x)], [2, 10], rtol=1e-6)


@each_solver
def test_sparse_data_is_never_made_dense(solver):
    size = 200_000  # 320 GB if dense
    X = scipy.sparse.eye_array(size, format="csr")
    loss = Squared(X, np.arange(size) % 2, fit_intercept=True)
    program = jax.jit(lambda loss: jp.minimize(loss, L1(1e-6), solver=solver)).lower(loss).compile()
    assert program.memory_analysis().temp_size_in_bytes < 200 * 8 * size


@each_solver
@each_container
@pytest.mark.parametrize(
    ("kind", "y", "intercept"),
    [(Logistic, [1] * 7 + [0] * 3, np.log(7 / 3)), (Poisson, [0, 1, 2], 0)],
    ids=["Logistic", "Poisson"],
)
@pytest.mark.sampled(2)
def test_a_strong_penalty_leaves_the_intercept(kind, y, intercept, container, solver):
    loss = kind(container(sample(len(y), 3)[0]), y, fit_intercept=True)
    solution = jp.minimize(loss, L1(1e6), solver=solver)
    assert solution.converged and solution.num_steps == 0 and not solution.x.any()
    assert_allclose(loss.intercept(solution.x), intercept, atol=1e-12)


@each_solver
@each_container
@pytest.mark.parametrize(
    ("shape", "intercept"), [((20, 8), True), ((20, 140), False), ((1, 8), False), ((20, 1), False)]
)
@pytest.mark.sampled(2)
def test_degenerate_columns(shape, intercept, container, solver):
    X, y = sample(*shape)
    X[0] = np.arange(1, shape[1] + 1) ** 0.5
    if shape[1] > 1:
        X[:, 1], X[:, 2], X[:, 3], X[:, 4] = X[:, 0], 0, 3, -X[:, 0]
    optimum = lasso_optimum(X, y + 2, 0.05, intercept)
    loss = Squared(container(X), y + 2, fit_intercept=intercept)
    for x0 in (np.zeros(shape[1]), np.ones(shape[1]), -100 * np.ones(shape[1])):
        solution = jp.minimize(loss, L1(0.05), x0, solver=solver)
        assert solution.converged
        assert_allclose(solution.value, optimum, rtol=1.1e-6)
        assert shape[1] == 1 or solution.x[2] == 0


@each_solver
@each_container
def test_the_precision_floor_ends_a_solve_promptly(container, solver):
    X, y = sample(50, 10)
    with pytest.warns(jp.ConvergenceWarning, match="limit of precision"):
        solution = jp.minimize(
            Squared(container(X.astype(np.float32)), y), L1(0.05), solver=solver, tol=1e-12
        )
    assert solution.status == jp.Status.STALLED
    assert solution.num_steps < (solver or SOLVERS[0])._default_max_steps / 20
    assert_allclose(solution.value, lasso_optimum(X, y, 0.05), rtol=1e-6)


def spoiled(name, bad):
    X, y = sample(20, 8)
    inputs = {"X": X, "y": y, "x0": np.zeros(8), "strength": np.array(0.1)}
    inputs[name].flat[0] = bad
    return inputs


@each_solver
@each_container
@pytest.mark.sampled(2)
def test_non_finite_input(container, solver):
    def fit(X, y, x0, strength):
        return jp.minimize(Squared(X, y), L1(strength), x0, solver=solver)

    traced = jax.jit(fit)
    for name in ("X", "y", "x0", "strength"):
        for bad in (np.nan, np.inf):
            inputs = spoiled(name, bad)
            X = container(inputs.pop("X"))
            with pytest.raises(ValueError, match=f"^{name} .*(NaN|finite)"):
                fit(X, **inputs)
            solution = traced(X if container is np.asarray else jp.linalg.SparseMatrix(X), **inputs)
            assert solution.status in (jp.Status.NON_FINITE, jp.Status.INVALID_INPUT)
            assert solution.num_steps == 0 and not solution.converged and np.isnan(solution.gap)


@each_solver
@each_container
def test_one_bad_batch_member(container, solver):
    X, y = sample(20, 8)

    def fit(y, x0):
        return jp.minimize(Squared(container(X), y), L1(0.1), x0, solver=solver)

    solo = fit(y, np.zeros(8))
    targets, starts = np.array([y, y * np.nan, y]), np.array([0 * solo.x, 0 * solo.x, solo.x])
    batch = jax.vmap(fit)(targets, starts)
    assert_array_equal(batch.converged, [True, False, True])
    assert_array_equal(batch.num_steps, [solo.num_steps, 0, 0])
    assert_allclose(batch.x[::2], jnp.array([solo.x, solo.x]), atol=1e-12)


@each_solver
@each_container
def test_new_values_do_not_recompile(container, solver, compilations):
    def fit(seed, strength, **options):
        X, y = sample(20, 8, seed)
        loss = Squared(container(X), y)
        return jp.minimize(loss, L1(strength), np.zeros(8), solver=solver, **options)

    variations = [
        (1, {}),
        (np.float32(0.2), {"tol": 1e-3}),
        (jnp.asarray(0.3), {"tol": jnp.asarray(1e-4), "max_steps": 400}),
        (np.array(0.4), {"tol": np.float64(1e-5), "max_steps": np.int64(999)}),
    ]
    fit(0, 0.1)
    compilations.clear()
    live = []
    for seed, (strength, options) in enumerate(variations):
        assert fit(seed, strength, **options).converged
        live.append(len(jax.live_arrays()))
    assert not compilations and len(set(live)) == 1


@pytest.mark.parametrize("penalty", [None, "l1", "group", "free group"])
def test_a_free_constant_column_beside_an_intercept_changes_nothing(penalty):
    rng = np.random.default_rng(0)
    rows, targets = rng.normal(size=(60, 4)), rng.normal(size=60)
    penalty = {
        "l1": jp.penalties.L1(0.0),
        "group": jp.penalties.GroupL2(0.0, np.arange(5)),
        "free group": jp.penalties.GroupL2(1e-9, np.arange(5), [1, 1, 1, 1, 0]),
    }.get(penalty)
    loss = jp.losses.Squared(np.c_[rows, np.full(60, 7.0)], targets, fit_intercept=True)
    expected = np.linalg.lstsq(np.c_[rows, np.ones(60)], targets)[0][:4]
    np.testing.assert_allclose(jp.minimize(loss, penalty).x, [*expected, 0], atol=1e-4)
