"""Fits without a penalty, where dependent columns leave many minimisers."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn import linear_model
from sklearn.base import clone
from sklearn.preprocessing import OneHotEncoder

import jaxprox as jp
from jaxprox import sklearn as ours
from jaxprox.sklearn import _least_norm
from tests.reference import each_container, sample

X, y = sample(60, 4)
LEVELS = np.eye(3)[np.arange(60) % 3]
# A sum of two columns, a multiple of one, a constant, and indicators that add up to a constant.
DEPENDENT = np.c_[X, X[:, 0] + X[:, 1], 3 * X[:, 2], np.full(60, 7.0), LEVELS]
y = y + LEVELS @ [1, 2, 4]


def pseudoinverse_fit(rows, target):
    coef = np.linalg.pinv(rows - rows.mean(axis=0), 1e-10) @ target
    return coef.T, target.mean(axis=0) - rows.mean(axis=0) @ coef


def rounded_sum(seed, mean=0.0):
    rng = np.random.default_rng(seed)
    Z = rng.normal(size=(1000, 2))
    return np.c_[Z + mean, (Z + mean).sum(axis=1)], rng.random(1000) < expit(Z[:, 0])


@each_container
def test_rounding_noise_is_not_fitted(container, each_form):
    rows, labels = rounded_sum(9)
    model = ours.LogisticRegression(C=np.inf).fit(container(np.float32(rows)), labels)
    assert model.coef_.dtype == model.intercept_.dtype == np.float32
    assert_allclose(model.coef_, [[0.67, -0.34, 0.34]], atol=0.01)


@each_container
@pytest.mark.parametrize("mean", [0.0, 30.0])
@pytest.mark.parametrize("model", [ours.Lasso(0), ours.PoissonRegressor(0)], ids=str)
def test_float32_gives_the_coefficients_of_float64(model, mean, container):
    for seed in range(4):
        rows, labels = rounded_sum(seed, mean)
        single, double = (clone(model).fit(container(a), labels) for a in (np.float32(rows), rows))
        assert_allclose(single.coef_, double.coef_, atol=5e-3)
        assert_allclose(single.predict(rows), double.predict(rows), atol=2e-2)


@pytest.mark.parametrize("kind", [jp.losses.Logistic, jp.losses.Squared])
@pytest.mark.parametrize("mean", [0.0, 5.0])
def test_a_plain_solve_does_not_fit_rounding_noise_either(mean, kind, each_form):
    rows, labels = rounded_sum(9, mean)
    found = jp.minimize(kind(np.float32(rows), labels, fit_intercept=True))
    exact = kind(rows, labels, fit_intercept=True)
    best = jp.minimize(kind(rows[:, :2], labels, fit_intercept=True)).value
    assert found.converged and np.abs(found.x).max() < 1000
    assert_allclose([found.value, exact(np.asarray(found.x, float))], best, 1e-4)


@each_container
def test_equal_columns_share_their_coefficient(container, each_form):
    model = ours.PoissonRegressor(alpha=0).fit(container([[0.0, 0], [1, 1], [2, 2]]), [1, 4, 16])
    assert_allclose([*model.coef_, model.intercept_], [np.log(2), np.log(2), 0], atol=1e-6)


@each_container
@pytest.mark.parametrize(
    "model",
    [
        ours.Lasso(0),
        ours.ElasticNet(1, weights=np.zeros(10)),
        ours.GroupLasso(0, groups=[range(6), range(4, 10)]),
        ours.SparseGroupLasso(0, groups=2),
        ours.TreeLasso(1, parents=np.arange(10) - 1, weights=np.zeros(10)),
        ours.MCPRegression(0),
        ours.MultiTaskLasso(0),
        ours.LassoCV(alphas=[100, 0]),
        ours.TweedieRegressor(0),
    ],
    ids=lambda model: type(model).__name__,
)
@pytest.mark.sampled(2)
def test_least_squares_gives_the_solution_of_the_pseudoinverse(model, container):
    target = np.c_[y, y[::-1]] if isinstance(model, ours.Lasso | ours.MultiTaskLasso) else y
    model = clone(model).fit(container(DEPENDENT), target)
    coef, intercept = pseudoinverse_fit(DEPENDENT, target)
    assert_allclose(model.coef_, coef, atol=1e-4)
    assert_allclose(model.intercept_, intercept, atol=1e-4)


@each_container
@pytest.mark.parametrize("columns", [2048, 0], ids=["gram", "lsqr"])
def test_more_columns_than_rows(columns, container, monkeypatch):
    monkeypatch.setattr(_least_norm, "_MAX_GRAM_COLUMNS", columns)
    rows, target = sample(12, 30)
    weights = np.arange(12) % 3  # a row without weight determines nothing
    model = ours.Lasso(0).fit(container(rows), target, weights)
    coef, intercept = pseudoinverse_fit(rows[weights > 0], target[weights > 0])
    assert_allclose([*model.coef_, model.intercept_], [*coef, intercept], atol=1e-6)


@each_container
@pytest.mark.parametrize("columns", [2048, 0], ids=["gram", "lsqr"])
def test_columns_that_are_small_or_nearly_dependent_keep_their_part(
    columns, container, monkeypatch
):
    monkeypatch.setattr(_least_norm, "_MAX_GRAM_COLUMNS", columns)
    rows = np.c_[X[:, 0], X[:, 0] + 1e-6 * X[:, 1], 1e-9 * X[:, 2], 1e9 + X[:, 3]]
    coef = np.array([[-1e6, 1e6, 1e9, 1]])
    null_space = _least_norm.NullSpace(container(rows), np.ones(60), np.ones(4, bool), None, True)
    null_space.remove_from(coef)
    assert not null_space.redundant.any()
    assert_allclose(coef, [[-1e6, 1e6, 1e9, 1]], 1e-6)


@each_container
def test_the_units_of_other_columns_do_not_matter(container):
    rows = np.c_[1e6 * X[:, 0], 1e6 * X[:, 0], 1e-6 * X[:, 1]]
    expected = pseudoinverse_fit(X[:, [0, 0, 1]], y)[0]
    assert_allclose(ours.Lasso(0).fit(container(rows), y).coef_ * [1e6, 1e6, 1e-6], expected, 1e-5)
    scaled = ours.Lasso(0, standardize=True).fit(container(rows * [1, 5, 1]), y)
    assert_allclose(scaled.coef_ * [1e6, 5e6, 1e-6], expected, 1e-5)


@pytest.mark.parametrize("precision", [np.float64, np.float32])
def test_two_factors_of_very_many_levels(precision):
    rng = np.random.default_rng(0)
    levels = rng.integers(0, 1100, (2, 12_000))
    rows = OneHotEncoder(dtype=precision).fit_transform(levels.T)
    target = rng.normal(size=1100)[levels[0]] + rng.normal(size=12_000)
    coef = ours.Lasso(0).fit(rows, target).coef_
    assert coef.std() > 0.5
    assert_allclose(coef.reshape(2, 1100).mean(axis=1), 0, atol=1e-5)


def test_only_free_coefficients_move():
    rows = X[:, [0, 0, 1, 1, 2]]
    model = ours.Lasso(0.1, weights=[0, 0, 0, 1, 1]).fit(rows, y)
    expected = ours.Lasso(0.1, weights=[0, 0, 1]).fit(X[:, :3], y).coef_
    assert_allclose(model.coef_, expected[[0, 0, 1, 1, 2]] * [0.5, 0.5, 1, 0, 1], atol=1e-6)
    excluded = ours.Lasso(0, weights=[1, np.inf, 1, 1, 1]).fit(rows, y).coef_
    assert excluded[1] == 0 and excluded[2] == pytest.approx(excluded[3])


def test_survival_times_ignore_a_common_shift():
    times = np.c_[np.exp(-y), np.ones(60)]
    coef = ours.CoxRegression(0).fit(LEVELS, times).coef_
    expected = np.append(0, ours.CoxRegression(0).fit(LEVELS[:, 1:], times).coef_)
    assert_allclose(coef, expected - expected.mean(), atol=1e-4)


@each_container
@pytest.mark.filterwarnings("ignore::UserWarning:sklearn", "ignore::FutureWarning:sklearn")
def test_multinomial_coefficients_sum_to_zero_as_in_scikit_learn(container, each_form):
    rows, labels = DEPENDENT[:, :6], np.random.default_rng(0).integers(0, 3, 60)
    expected = linear_model.LogisticRegression(C=np.inf, tol=1e-12).fit(rows, labels)
    model = ours.LogisticRegression(C=np.inf).fit(container(rows), labels)
    assert_allclose(model.coef_.sum(axis=0), 0, atol=1e-12)
    assert_allclose(model.coef_, expected.coef_, atol=2e-4)
    assert_allclose(model.intercept_, expected.intercept_, atol=2e-4)


def test_cross_validation_that_ends_without_a_penalty():
    rows, labels = DEPENDENT[:, :6], np.random.default_rng(0).integers(0, 3, 60)
    search = ours.LogisticRegressionCV(alphas=[0], cv=2).fit(rows, labels)
    assert_allclose(
        search.coef_, ours.LogisticRegression(alpha=0).fit(rows, labels).coef_, atol=2e-4
    )


def test_a_penalised_fit_looks_for_no_null_space(monkeypatch):
    monkeypatch.delattr("jaxprox.sklearn._regression.NullSpace")
    monkeypatch.delattr("jaxprox.sklearn._logistic.NullSpace")
    assert ours.Lasso(0.1).fit(scipy.sparse.csr_array(DEPENDENT), y).coef_.any()
    assert ours.LogisticRegression().fit(DEPENDENT, y > 2).coef_.any()
