"""Problems without a minimum. A linear program says independently which those are."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxprox as jp
from jaxprox.losses import Cox, Logistic, Multinomial, Poisson, Tweedie
from jaxprox.penalties import L1, Box, TreeNorm
from tests.reference import each_container, each_dtype, sample

CONVERGED, NO_MINIMUM = jp.Status.CONVERGED, jp.Status.NO_MINIMUM


def has_no_minimum(X, y):
    rows = np.where(y, 1, -1)[:, None] * np.c_[X, np.ones(len(y))]
    return scipy.optimize.linprog(-rows.sum(0), -rows, np.zeros(len(y)), bounds=(-1, 1)).fun < -1e-6


@jax.jit
def status(loss, penalty=None, solver=None):
    return jp.minimize(loss, penalty, solver=solver).status


def test_a_status_of_its_own_and_no_derivative(each_form):
    loss = Logistic([[0.0], [0], [1], [1]], [0, 1, 1, 1], fit_intercept=True)
    with pytest.warns(jp.ConvergenceWarning, match="separation.*penalty"):
        solution = jp.minimize(loss)
    assert solution.status == NO_MINIMUM and not solution.converged

    def fit(strength):
        solution = jp.minimize(loss, L1(strength))
        return solution.x[0], solution.status

    slopes, statuses = jax.vmap(jax.grad(fit, has_aux=True))(np.array([0.0, 0.01]))
    assert statuses.tolist() == [NO_MINIMUM, CONVERGED]
    assert np.isnan(slopes).tolist() == [True, False]


@each_dtype
@each_container
def test_separation_is_named_exactly_where_it_exists(container, dtype, each_form):
    seen = set()
    for seed in range(30):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(30, 4)) * 10 ** rng.uniform(-2, 2, 4)
        y = X[:, 0] / X[:, 0].std() + (0.0, 0.5, 2.0)[seed % 3] * rng.normal(size=30) > 0
        if seed % 6 == 2:  # a rare category with one class: quasi-complete separation
            X[:, 3] = y & (np.cumsum(y) <= 2)
        X = X.astype(dtype)
        expected = NO_MINIMUM if has_no_minimum(X.astype(float), y) else CONVERGED
        assert status(Logistic(container(X), y, fit_intercept=True)) == expected, seed
        seen.add(expected)
    assert len(seen) == 2


def test_only_unpenalised_features_can_separate(each_form):
    X, _ = sample(30, 4)
    loss = Logistic(X, X[:, 0] > 0.1, fit_intercept=True)
    assert status(loss, L1(0.1, np.array([0.0, 1, 1, 1]))) == NO_MINIMUM
    assert status(loss, L1(0.1, np.array([1.0, 0, 0, 0]))) == CONVERGED
    assert status(loss, L1(1e-6, np.ones(4))) == CONVERGED
    assert status(loss, Box(0.0, np.inf)) == NO_MINIMUM
    assert status(loss, Box(-np.inf, 5.0)) == CONVERGED
    with pytest.warns(jp.ConvergenceWarning, match="separation"):
        assert jp.path(loss, L1(1.0), [0.1, 0.0]).status.tolist() == [CONVERGED, NO_MINIMUM]


def test_a_row_without_weight_prevents_no_separation(each_form):
    X, y = [[0.0], [0], [1], [1], [1]], [0, 1, 1, 1, 0]
    for last, expected in ((0.0, NO_MINIMUM), (1e-3, CONVERGED)):
        loss = Logistic(X, y, sample_weight=[1, 1, 1, 1, last], fit_intercept=True)
        assert status(loss) == expected


@pytest.mark.parametrize("kind", [Poisson, Tweedie])
def test_counts(kind, each_form):
    X, y = sample(30, 4, kind="Poisson")
    assert status(kind(X, y, fit_intercept=True)) == CONVERGED
    X[:, 3] = (y == 0) & (np.arange(30) < 15)
    assert status(kind(X, y, fit_intercept=True)) == NO_MINIMUM


def test_many_classes(each_form):
    X, classes = sample(30, 4)[0], np.arange(30) % 3
    assert status(Multinomial(X, classes, fit_intercept=True)) == CONVERGED
    X[:, 3] = classes == 2
    assert status(Multinomial(X, classes, fit_intercept=True)) == NO_MINIMUM


def test_survival(each_form):
    X, y = sample(30, 4, kind="Cox")
    assert status(Cox(X, *y.T, strata=np.arange(30) % 2)) == CONVERGED
    X[:, 3] = y[:, 1] == 0  # nobody in this category has an event
    assert status(Cox(X, *y.T, strata=np.arange(30) % 2)) == NO_MINIMUM


def test_an_operator_and_a_penalty_that_is_not_separable():
    X, y = sample(30, 4, kind="Logistic")
    rare = np.c_[X[:, :3], y & (np.cumsum(y) <= 2)]
    tree = TreeNorm(0.01, [-1, 0, 0, -1], [1, 1, 1, 0])
    for data, expected in ((X, CONVERGED), (rare, NO_MINIMUM)):
        operator = jp.linalg.LinearOperator(jnp.inner, X.shape, args=(data,))
        assert status(Logistic(operator, y, fit_intercept=True), tree) == expected


def test_the_estimator_suggests_a_finite_c(each_form):
    X, _ = sample(30, 4)
    with pytest.warns(jp.ConvergenceWarning, match="separation.*a finite C"):
        jp.sklearn.LogisticRegression(C=np.inf).fit(X, X[:, 0] > 0.1)


@pytest.mark.parametrize("axis_type", [jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit])
def test_rows_split_over_devices(axis_type):
    X, y = sample(32, 4, kind="Poisson")
    X[:, 3] = (y == 0) & (np.arange(32) < 15)
    mesh = jax.make_mesh((4,), ("rows",), axis_types=(axis_type,))
    X, y = jax.device_put((X, 1.0 * y), jax.NamedSharding(mesh, jax.P("rows")))
    with pytest.warns(jp.ConvergenceWarning, match="separation"):
        assert jp.minimize(Poisson(X, y, fit_intercept=True)).status == NO_MINIMUM


def test_cox_with_late_entry_finds_a_level_without_events_and_nothing_false():
    found = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        start, event = rng.uniform(0, 3, 24), rng.random(24) < 0.5
        time, X = start + rng.exponential(2, 24), rng.normal(size=(24, 2))
        X[:, 1] = (rng.random(24) < 0.3) & (~event | (seed % 2 == 0))
        events, others = np.nonzero(
            event[:, None] & (start < time[:, None]) & (time[:, None] <= time)
        )
        rows = X[events] - X[others]
        best = scipy.optimize.linprog(-rows.sum(0), -rows, np.zeros(len(rows)), bounds=(-1, 1)).fun
        found.append(status(Cox(X, time, event, start=start)) == NO_MINIMUM)
        assert found[-1] == (best < -1e-6) or (seed % 2 == 0 and not found[-1])
    assert 15 < sum(found) < 30
