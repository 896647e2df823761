"""Problems without a minimum. A linear program says independently which those are."""

import warnings

import numpy as np
import pytest
import scipy.optimize

import jaxprox as jp
from jaxprox.losses import Logistic, Multinomial, Poisson
from jaxprox.penalties import L1
from tests.reference import each_container, each_dtype, sample


def has_no_minimum(X, y):
    rows = np.where(y, 1, -1)[:, None] * np.c_[X, np.ones(len(y))]
    return scipy.optimize.linprog(-rows.sum(0), -rows, np.zeros(len(y)), bounds=(-1, 1)).fun < -1e-6


def names_separation(solve):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solve()
    return any("separation" in str(w.message) and "penalty" in str(w.message) for w in caught)


@each_dtype
@each_container
@pytest.mark.sampled(2)
def test_separation_is_named_exactly_where_it_exists(container, dtype):
    seen = set()
    for seed in range(30):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(30, 4)) * 10 ** rng.uniform(-2, 2, 4)
        y = X[:, 0] / X[:, 0].std() + (0.0, 0.5, 2.0)[seed % 3] * rng.normal(size=30) > 0
        if seed % 6 == 2:  # a rare category with one class: quasi-complete separation
            X[:, 3] = y & (np.cumsum(y) <= 2)
        X = X.astype(dtype)
        loss = Logistic(container(X), y, fit_intercept=True)
        expected = has_no_minimum(X.astype(float), y)
        assert names_separation(lambda loss=loss: jp.minimize(loss)) == expected, seed
        seen.add(expected)
    assert seen == {True, False}


def test_only_unpenalised_features_can_separate():
    X, _ = sample(30, 4)
    loss = Logistic(X, X[:, 0] > 0.1, fit_intercept=True)
    assert names_separation(lambda: jp.minimize(loss, L1(0.1, [0, 1, 1, 1])))
    assert not names_separation(lambda: jp.minimize(loss, L1(0.1, [1, 0, 0, 0])))
    assert not names_separation(lambda: jp.minimize(loss, L1(1e-6, [1, 1, 1, 1])))
    assert names_separation(lambda: jp.path(loss, L1(1.0), [0.1, 0.0]))


def test_counts_and_many_classes():
    X, y = sample(30, 4, kind="Poisson")
    assert not names_separation(lambda: jp.minimize(Poisson(X, y, fit_intercept=True)))
    X[:, 3] = (y == 0) & (np.arange(30) < 15)
    assert names_separation(lambda: jp.minimize(Poisson(X, y, fit_intercept=True)))
    classes = np.arange(30) % 3
    assert not names_separation(lambda: jp.minimize(Multinomial(X, classes, fit_intercept=True)))
    X[:, 3] = classes == 2
    assert names_separation(lambda: jp.minimize(Multinomial(X, classes, fit_intercept=True)))


def test_the_estimator_suggests_a_finite_c():
    X, _ = sample(30, 4)
    with pytest.warns(jp.ConvergenceWarning, match="separation.*a finite C"):
        jp.sklearn.LogisticRegression(C=np.inf).fit(X, X[:, 0] > 0.1)
