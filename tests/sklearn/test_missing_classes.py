"""A class without rows or weight, in the data or in a fold."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model
from sklearn.exceptions import UndefinedMetricWarning
from sklearn.metrics import f1_score, make_scorer
from sklearn.model_selection import LeaveOneOut, StratifiedKFold

from jaxprox import sklearn as ours
from tests.reference import solve

pytestmark = pytest.mark.filterwarnings("ignore:The least populated class")

Cs = [0.1, 1.0, 10.0]
EXACT = {"tol": 1e-10, "max_iter": 10_000}


def data(*counts):
    numbers = np.repeat(range(len(counts)), counts)
    X = np.random.default_rng(0).normal(size=(len(numbers), 3)) + numbers[:, None]
    return X, np.array(list("abcd"))[numbers]


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize(
    ("counts", "absent"), [((8, 7, 5), "a"), ((8, 7, 5), "bc"), ((12, 8), "a"), ((12, 8), "b")]
)
def test_a_class_without_weight_agrees_with_scikit_learn(counts, absent, fit_intercept):
    X, y = data(*counts)
    weights, zeros = 1.0 - np.isin(y, list(absent)), dict.fromkeys(absent, 0)
    expected = linear_model.LogisticRegression(fit_intercept=fit_intercept, **EXACT)
    expected.fit(X, y, weights)
    for model in (
        ours.LogisticRegression(fit_intercept=fit_intercept).fit(X, y, weights),
        ours.LogisticRegression(fit_intercept=fit_intercept, class_weight=zeros).fit(X, y),
    ):
        assert_array_equal(model.classes_, expected.classes_)
        assert_allclose(model.coef_, expected.coef_, atol=1e-4)
        assert_allclose(model.predict_proba(X), expected.predict_proba(X), atol=1e-4)
        assert np.isfinite(model.decision_function(X)).all()
        assert model.set_params(warm_start=True).fit(X, y, weights).n_iter_ == 0


def test_balancing_and_l1_leave_out_a_class_without_weight():
    X, y = data(12, 4, 6)
    model = ours.LogisticRegression(l1_ratio=1, class_weight="balanced").fit(X, y, y != "b")
    W, b, objective = cp.Variable((3, 2)), cp.Variable((1, 2)), 0
    for k, label in enumerate("ac"):
        z = X[y == label] @ W + b
        objective += 18 / 2 * cp.mean(cp.log_sum_exp(z, axis=1) - z[:, k])
    solve(objective + cp.sum(cp.abs(W)), [])
    assert_allclose(model.coef_[2] - model.coef_[0], W.value[:, 1] - W.value[:, 0], atol=1e-3)
    assert not model.coef_[1].any() and not model.predict_proba(X)[:, 1].any()


SCORERS = [None, "neg_log_loss", "neg_brier_score", "balanced_accuracy", "roc_auc_ovr"]


@pytest.mark.parametrize(
    ("counts", "scoring"),
    [((10, 9, 1), name) for name in [*SCORERS, "f1_macro", "top_k_accuracy", "roc_auc_ovo"]]
    + [((19, 1), name) for name in [*SCORERS, "f1", "roc_auc"]],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_rare_class_is_scored_as_by_scikit_learn(counts, scoring):
    X, y = data(*counts)
    options = {"Cs": Cs, "cv": 3, "scoring": scoring, "l1_ratios": (0.0,)}
    model = ours.LogisticRegressionCV(**options).fit(X, y)
    expected = linear_model.LogisticRegressionCV(**options, **EXACT, use_legacy_attributes=False)
    expected.fit(X, y)
    # Untrained, the rare class has the probability 0 here, and there what `tol` leaves of it.
    by_probability = scoring is not None and scoring.startswith(("neg_log", "roc_auc"))
    splits = StratifiedKFold(3).split(X, y)
    same = [not by_probability or y[-1] in y[train] for train, _ in splits]
    assert_allclose(model.scores_[same], expected.scores_[same], atol=1e-4)
    assert_array_equal(np.isnan(model.scores_), np.isnan(expected.scores_))
    assert Cs[np.nanmean(model.scores_, axis=0).argmax()] == model.C_
    refit = linear_model.LogisticRegression(C=model.C_, **EXACT).fit(X, y)
    assert_allclose(model.predict_proba(X), refit.predict_proba(X), atol=1e-4)


def test_a_scorer_keeps_its_own_arguments():
    X, y = data(10, 10)
    scorer = make_scorer(f1_score, pos_label="a")
    model = ours.LogisticRegressionCV(Cs=Cs, cv=2, scoring=scorer).fit(X, y)
    for scores, (train, test) in zip(model.scores_, StratifiedKFold(2).split(X, y), strict=True):
        fits = [linear_model.LogisticRegression(C=C).fit(X[train], y[train]) for C in Cs]
        assert_allclose(scores[0], [scorer(fit, X[test], y[test]) for fit in fits])
    assert "labels" not in repr(scorer)


def test_folds_without_weight_do_not_count():
    X, y = data(4, 4, 2)
    model = ours.LogisticRegressionCV(Cs=Cs, cv=LeaveOneOut()).fit(X, y, y != "c")
    assert_array_equal(np.isnan(model.scores_).any(axis=(1, 2)), y == "c")
    expected = linear_model.LogisticRegression(C=model.C_, **EXACT).fit(X, y, 1.0 * (y != "c"))
    assert_allclose(model.predict_proba(X), expected.predict_proba(X), atol=1e-4)


@pytest.mark.filterwarnings("ignore:Only one class")
def test_a_score_that_no_fold_defines_warns():
    model = ours.LogisticRegressionCV(Cs=Cs, cv=LeaveOneOut(), scoring="roc_auc")
    with pytest.warns(UndefinedMetricWarning) as caught:
        assert min(Cs) == model.fit(*data(3, 3)).C_
    assert "No fold has a score" in str(caught[-1].message) and caught[-1].filename == __file__


@pytest.mark.parametrize("name", ["PDSparse", "PPDSparse"])
def test_a_label_without_rows_is_never_predicted(name):
    X, Y = np.eye(3).repeat(2, axis=0), np.eye(4, dtype=int)[[0, 0, 2, 2, 3, 3]]
    assert_array_equal(getattr(ours, name)().fit(X, Y).predict(X), Y)
