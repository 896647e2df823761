"""What scikit-learn does not have: standardising, offsets, MCP and survival times."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn.base import clone, is_classifier

from jaxprox import sklearn as ours
from tests.reference import each_container, sample

X, y = sample(80, 6)
WEIGHTS = np.linspace(0, 2, 80)


@each_container
@pytest.mark.parametrize(
    "model",
    [
        ours.ElasticNet(0.1, warm_start=True),
        ours.GroupLasso(0.1, groups=[[0, 1, 2], [2, 3, 4, 5, 6]]),
        ours.LassoCV(alphas=5),
        ours.LogisticRegression(l1_ratio=1, C=0.3, warm_start=True),
        ours.MultiTaskLasso(0.1),
        ours.PoissonRegressor(0.1, l1_ratio=1),
        ours.CoxRegression(),
    ],
    ids=lambda model: type(model).__name__,
)
def test_standardizing_is_a_fit_to_scaled_columns_in_the_original_units(model, container):
    rows = np.c_[X * 10.0 ** np.arange(-3, 3), np.full(80, 7.0)]
    target = np.digitize(y, [-1, 1]) if is_classifier(model) else np.exp(y / 3)
    target = np.c_[y, -y] if isinstance(model, ours.MultiTaskLasso) else target
    deviations = np.append(np.sqrt(np.cov(rows[:, :6].T, aweights=WEIGHTS, ddof=0).diagonal()), 1)
    expected = clone(model).fit(rows / deviations, target, WEIGHTS)
    given = container(rows)
    model = clone(model).set_params(standardize=True).fit(given, target, WEIGHTS)
    assert np.abs(expected.coef_).max() > 0.01
    assert_allclose(model.coef_ * deviations, expected.coef_, atol=1e-4)
    assert_allclose(model.intercept_, expected.intercept_, atol=1e-4)
    assert (given != container(rows)).sum() == 0
    if getattr(model, "warm_start", False):
        assert model.fit(given, target, WEIGHTS).n_iter_ == 0


def test_standardizing_keeps_a_huge_matrix_sparse():
    rows = scipy.sparse.eye_array(300_000, format="csr") * 5  # 720 GB if it were dense
    model = ours.Lasso(0.5, standardize=True).fit(rows, 1000 * (np.arange(300_000) == 3))
    assert np.flatnonzero(model.coef_).tolist() == [3]


def test_an_offset_is_a_rate_weighted_by_its_exposure():
    exposure, counts = WEIGHTS + 0.1, np.round(np.exp(y / 2))
    exposure /= exposure.mean()
    model = ours.PoissonRegressor(0.05, l1_ratio=1).fit(X, counts, offset=np.log(exposure))
    rates = ours.PoissonRegressor(0.05, l1_ratio=1).fit(X, counts / exposure, exposure)
    assert_allclose(model.predict(X, np.log(exposure)), exposure * rates.predict(X), 1e-4)
    with pytest.raises(ValueError, match="offset has shape"):
        model.fit(X, counts, offset=exposure[1:])


def test_mcp_leaves_large_coefficients_unshrunk():
    model = ours.MCPRegression(0.3, standardize=True).fit(X, y + 2 * X[:, :3].sum(axis=1))
    expected = np.linalg.lstsq(np.c_[X[:, :3], np.ones(80)], y + 2 * X[:, :3].sum(axis=1))[0]
    assert_allclose(model.coef_, [*expected[:3], 0, 0, 0], atol=1e-4)


def test_cox_regression_agrees_with_scikit_survival_in_every_form_of_y():
    table, records = pytest.importorskip("sksurv.datasets").load_whas500()
    rows, pairs = table.astype(float), pd.DataFrame(records)[["lenfol", "fstat"]]
    peer = pytest.importorskip("sksurv.linear_model").CoxnetSurvivalAnalysis
    expected = peer(alphas=[0.02], l1_ratio=0.9, tol=1e-16, max_iter=10**7).fit(rows, records)
    for target in (records, pairs):
        model = ours.CoxRegression(0.02, l1_ratio=0.9).fit(rows, target)
        assert_allclose(model.coef_, expected.coef_[:, 0], atol=2e-4)
        assert_allclose(model.score(rows, target), expected.score(rows, records), atol=1e-4)
    with pytest.raises(ValueError, match=r"time first.* row 0"):
        model.fit(rows, pairs[["fstat", "lenfol"]])


@pytest.mark.parametrize("seed", range(5))
def test_the_concordance_counts_every_pair(seed):
    rows, target = sample(37 + seed, 3, seed, "Cox")
    rng, (time, event), rows = np.random.default_rng(seed), target.T, rows.round()
    weights, strata = rng.integers(0, 3, len(rows)), rng.integers(0, 1 + seed, len(rows))
    model = ours.CoxRegression().fit(rows, target, weights, strata=strata)
    outlived = (time > time[:, None]) | ((time == time[:, None]) & (event == 0))
    pairs = np.outer(weights * event, weights) * outlived * (strata == strata[:, None])
    right = (1 + np.sign(model.predict(rows)[:, None] - model.predict(rows))) / 2
    assert_allclose(model.score(rows, target, weights, strata), np.average(right, weights=pairs))


@each_container
@pytest.mark.parametrize("model", [ours.Lasso(0.01), ours.LassoCV(alphas=[0.01])], ids=str)
def test_rows_without_weight_do_not_spoil_a_column_far_from_zero(model, container, each_form):
    t = np.arange(60.0)
    slope = 2 - 0.01 / t.var()
    assert_allclose(clone(model).fit(container(1.7e9 + t[:, None]), 2 * t).coef_, [slope], 1e-6)
    rows, weights = container(np.append(1.7e9 + t, 0)[:, None]), np.append(np.ones(60), 0)
    fit = clone(model).fit(rows, np.append(2 * t, 1e12), weights)
    assert_allclose(fit.coef_, [slope], 1e-6)
    assert_allclose(fit.predict(rows)[:60], 2 * t, atol=0.01)
