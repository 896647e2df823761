"""What is special to Cox's loss: ties, strata, weights, and rows that depend on each other."""

import datetime
import pickle
import re

import cvxpy as cp
import jax
import numpy as np
import pandas as pd
import pytest

import jaxprox as jp
from jaxprox.losses import Cox
from jaxprox.losses._risk_sets import _by_doubling
from jaxprox.penalties import L1, MCP
from tests.closeness import assert_allclose
from tests.reference import each_container, hessian_at, partial_likelihood, sample, solve

each_ties = pytest.mark.parametrize("ties", ["efron", "breslow"])


def drawn(seed, n=40):
    (X, y), rng = sample(n, 5, seed, "Cox"), np.random.default_rng(seed)
    rows = {"sample_weight": rng.integers(0, 4, n) / 7, "strata": rng.integers(0, 1 + seed % 5, n)}
    return X, *y.T, rows


def reference(z, time, event, rows, ties):
    return partial_likelihood(z, time, event, *rows.values(), efron=ties == "efron")


@each_ties
@pytest.mark.parametrize("size", [1, 1e4], ids=["mild", "overflowing"])
def test_values_agree_with_the_sum_over_events(ties, size, each_form):
    for seed in range(5):
        (X, time, event, rows), x = drawn(seed), size * np.cos(np.arange(5) + seed)
        expected = reference(X @ x, time, event, rows, ties).value
        assert_allclose(Cox(X, time, event, ties=ties, **rows)(x), expected)


@each_ties
def test_derivatives_match_finite_differences_and_the_sort_can_be_traced(ties):
    (X, time, event, rows), (x, v) = drawn(2), np.random.default_rng(0).normal(size=(2, 5))

    @jax.jit
    def parts(x, time, rows):
        loss = Cox(X, time, event, ties=ties, **rows)
        slope = jp.solvers.ProxNewton().init(jp.Problem(loss), x).point.gradient
        return loss(x), jax.grad(loss)(x), slope, hessian_at(loss, x).matvec(v)

    value, gradient, slope, product = parts(x, time, rows)
    up, down = (parts(x + h * v, time, rows) for h in (1e-6, -1e-6))
    assert_allclose(value, reference(X @ x, time, event, rows, ties).value)
    assert_allclose([gradient @ v, slope @ v], (up[0] - down[0]) / 2e-6, 1e-6)
    assert_allclose(product, (up[1] - down[1]) / 2e-6, atol=1e-7)


@each_ties
@each_container
def test_fits_with_strata_and_weights_and_their_early_gaps(ties, container, each_form):
    (X, time, event, rows), x = drawn(3, 60), cp.Variable(5)
    optimum = solve(reference(X @ x, time, event, rows, ties) + 0.03 * cp.norm1(x))
    labels = {**rows, "strata": np.array(list("abcde"))[rows["strata"]]}
    loss = pickle.loads(pickle.dumps(Cox(container(X), time, event, ties=ties, **labels)))
    fit = jp.minimize(loss, L1(0.03), history=True)
    assert_allclose(fit.value, optimum, 1e-6)
    bounds = np.asarray(fit.history.value - fit.history.gap)[: fit.num_steps + 1]
    assert fit.gap < 1e-6 * optimum and (bounds <= optimum + 1e-8).all()


def lung_cancer():
    datasets = pytest.importorskip("sksurv.datasets")
    table, y = datasets.load_veterans_lung_cancer()
    X = pytest.importorskip("sksurv.column").encode_categorical(table).to_numpy(float)
    return X, y, y["Survival_in_days"], y["Status"]


@each_ties
def test_an_unpenalised_fit_to_real_data_agrees_with_scikit_survival(ties, each_form):
    X, y, time, event = lung_cancer()
    peer = pytest.importorskip("sksurv.linear_model").CoxPHSurvivalAnalysis(ties=ties, tol=1e-13)
    loss, expected = Cox(X + 2000, time, event, ties=ties), peer.fit(X, y).coef_
    assert_allclose(jp.minimize(loss).value, loss(expected), 1e-6)
    assert_allclose(jp.minimize(loss, tol=1e-11).x, expected, atol=1e-5)


@each_ties
@pytest.mark.slow
def test_a_lasso_on_real_data_with_ties_agrees_with_skglm(ties):
    skglm, (X, _, time, event) = pytest.importorskip("skglm"), lung_cancer()
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    # The CoxEstimator of skglm 0.5 uses Efron's rule whatever its `method` is.
    datafit, y = skglm.datafits.Cox(use_efron=ties == "efron"), np.c_[time, event]
    datafit.initialize(X := np.asfortranarray(X), y)
    peer = skglm.solvers.ProxNewton(max_iter=500, tol=1e-10, fit_intercept=False)
    expected = peer.solve(X, y, datafit, skglm.penalties.L1(0.05))[0]
    loss = Cox(X, time, event, ties=ties)
    assert_allclose(jp.minimize(loss, L1(0.05)).value, jp.Problem(loss, L1(0.05))(expected), 1e-6)
    assert_allclose(jp.minimize(loss, L1(0.05), tol=1e-12).x, expected, atol=1e-6)


@each_container
def test_matched_pairs_are_a_logistic_regression_on_their_differences(container):
    X, y = sample(400, 30, kind="Cox")
    time = y[:, 0] + np.arange(400) % 2 / 2
    loss = Cox(container(X), time, np.ones(400), strata=np.arange(400) // 2)
    pairs = jp.losses.Logistic(X[::2] - X[1::2], time[::2] < time[1::2])
    for make in (L1, MCP):
        fit = jp.minimize(loss, make(0.01)).x
        assert_allclose(2 * loss(fit), pairs(fit))
    assert_allclose(
        2 * jp.minimize(loss, L1(0.005)).value, jp.minimize(pairs, L1(0.01)).value, 2e-6
    )


def test_a_column_that_orders_the_events_has_no_best_coefficient():
    X, y = sample(60, 3, kind="Cox")
    spared = (y[:, 1] == 0) & (np.arange(60) % 2 == 0)  # a group without any event
    with pytest.warns(jp.ConvergenceWarning, match="no minimum"):
        jp.minimize(Cox(np.c_[X, spared], *y.T))
    assert jp.minimize(Cox(3 * X, *y.T)).converged


ROWS, TIMES, EVENTS = np.arange(4.0)[:, None], np.arange(4), np.ones(4)


@pytest.mark.parametrize(
    "strata",
    [
        ["a", "a", np.nan, np.nan],
        ["a", "a", None, "b"],
        pd.Series(["a", "a", None, "b"], dtype="string"),
        pd.Series(["a", "a", None, "b"], dtype="category"),
        pd.to_datetime(["2020", "2020", None, "2021"]),
        pd.DataFrame({"site": list("aabb"), "arm": [1, 2, np.nan, 2]}),
    ],
)
def test_a_missing_stratum_is_an_error_that_names_its_row(strata):
    with pytest.raises(ValueError, match=r"strata holds a missing value.* row 2"):
        Cox(ROWS, TIMES, EVENTS, strata=strata)


def test_several_columns_of_strata_are_combined():
    (X, time, event, _), rows = drawn(0), np.arange(40)
    x, table = np.ones(5), np.c_[rows % 2, rows % 3]
    expected = partial_likelihood(X @ x, time, event, np.ones(40), rows % 6).value
    frame = pd.DataFrame({"site": np.array(["a", "b"])[rows % 2], "arm": rows % 3})
    for strata in (table, table.tolist(), frame, frame.to_records(index=False).tolist()):
        assert_allclose(Cox(X, time, event, strata=strata)(x), expected)
    assert_allclose(jax.jit(lambda strata: Cox(X, time, event, strata=strata)(x))(table), expected)


@pytest.mark.parametrize(
    "time",
    [
        pd.Series(pd.to_timedelta(TIMES, "D")),
        [datetime.timedelta(days) for days in range(4)],
        pd.Series(pd.date_range("2020", periods=4, tz="UTC")),
    ],
)
def test_durations_and_dates_are_errors_with_a_remedy(time):
    with pytest.raises(TypeError, match=r"time must hold numbers.*divide durations by a unit"):
        Cox(ROWS, time, EVENTS)


@pytest.mark.parametrize("n", [1, 2, 37, 64])
def test_the_scan_of_an_accelerator_gives_the_running_sums(n):
    carried, values = np.random.default_rng(0).random((2, n))
    carried[::20], expected = 0, values.copy()
    for i in range(1, n):
        expected[i] += carried[i] * expected[i - 1]
    assert_allclose(_by_doubling(carried, values), expected)
    slope = jax.grad(lambda values: _by_doubling(carried, values)[-1])(values)
    assert_allclose(slope @ values, expected[-1])


@pytest.mark.parametrize("platform", ["tpu", "cuda"])
def test_an_accelerator_neither_loops_over_the_rows_nor_adds_in_a_random_order(platform):
    X, y = sample(777, 3, kind="Cox")

    def parts(loss, x):
        return loss(x), loss._row_gradient(X @ x), loss._curvature(X @ x).apply(X @ x)

    traced = jax.jit(parts).trace(Cox(X, *y.T), np.ones(3))
    text = traced.lower(lowering_platforms=(platform,)).as_text()
    assert "gtsv" not in text and "tridiagonal" not in text
    assert not re.search(r"stablehlo.scatter.*\n.*\n.*stablehlo.add", text)
    bounds = re.findall(r"cond \{\n.*dense<(\d+)>", text)
    assert len(bounds) == text.count("stablehlo.while") and set(bounds) == {"10"}
