"""A class without rows or weight, in the data or in a fold."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model, metrics
from sklearn.exceptions import UndefinedMetricWarning
from sklearn.model_selection import LeaveOneOut, StratifiedKFold

from jaxprox import sklearn as ours
from tests.reference import IS_1_7, solve

pytestmark = [
    pytest.mark.filterwarnings("ignore:The least populated class"),
    pytest.mark.filterwarnings("ignore:scipy.optimize:DeprecationWarning"),  # scikit-learn 1.7.0
]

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


def scorer(metric, method="predict", higher=True, **options):
    return metrics.make_scorer(metric, response_method=method, greater_is_better=higher, **options)


def reference_scorer(name, labels):
    told = {"method": "predict_proba", "labels": labels}
    return {
        None: metrics.get_scorer("accuracy"),
        "neg_log_loss": scorer(metrics.log_loss, higher=False, **told),
        "neg_brier_score": scorer(metrics.brier_score_loss, higher=False, pos_label="b", **told),
        "roc_auc_ovr": scorer(metrics.roc_auc_score, multi_class="ovr", **told),
        "roc_auc_ovo": scorer(metrics.roc_auc_score, multi_class="ovo", **told),
        "top_k_accuracy": scorer(metrics.top_k_accuracy_score, **told),
        "f1_macro": scorer(metrics.f1_score, average="macro", pos_label=None, labels=labels),
        "f1": scorer(metrics.f1_score, pos_label="b"),
    }.get(name) or metrics.get_scorer(name)


SCORERS = [None, "neg_log_loss", "neg_brier_score", "balanced_accuracy", "f1_macro", "roc_auc_ovr"]


@pytest.mark.parametrize(
    ("counts", "scoring"),
    [((10, 9, 1), name) for name in [*SCORERS, "top_k_accuracy", "roc_auc_ovo"]]
    + [((19, 1), name) for name in [*SCORERS, "f1", "roc_auc"]],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_rare_class_is_scored_as_by_scikit_learn(counts, scoring):
    X, y = data(*counts)
    model = ours.LogisticRegressionCV(Cs=Cs, cv=3, scoring=scoring).fit(X, y)
    score = reference_scorer(scoring, np.unique(y))
    for found, (train, test) in zip(model.scores_, StratifiedKFold(3).split(X, y), strict=True):
        # Untrained, the rare class has the probability 0 here, and there what `tol` leaves of it.
        if y[-1] not in y[train] and str(scoring).startswith(("neg_log", "roc_auc")):
            assert np.isfinite(found).all()
            continue
        weights = np.bincount(train, minlength=len(y))
        fits = [linear_model.LogisticRegression(C=C, **EXACT).fit(X, y, weights) for C in Cs]
        assert_allclose(found[0], [score(fit, X[test], y[test]) for fit in fits], atol=1e-4)
    assert Cs[np.nanmean(model.scores_, axis=0).argmax()] == model.C_
    refit = linear_model.LogisticRegression(C=model.C_, **EXACT).fit(X, y)
    assert_allclose(model.predict_proba(X), refit.predict_proba(X), atol=1e-4)


def test_a_scorer_keeps_its_own_arguments():
    X, y = data(10, 10)
    own = scorer(metrics.f1_score, pos_label="a")
    model = ours.LogisticRegressionCV(Cs=Cs, cv=2, scoring=own).fit(X, y)
    for scores, (train, test) in zip(model.scores_, StratifiedKFold(2).split(X, y), strict=True):
        fits = [linear_model.LogisticRegression(C=C).fit(X[train], y[train]) for C in Cs]
        assert_allclose(scores[0], [own(fit, X[test], y[test]) for fit in fits])
    assert "labels" not in repr(own)


def test_a_metric_may_refuse_a_fold_that_lacks_a_class():
    def picky(model, X, y):
        if len(set(y)) < 3:
            raise ValueError("A class is missing.")
        return model.score(X, y)

    X, y = data(10, 9, 2)
    model = ours.LogisticRegressionCV(Cs=Cs, cv=3, scoring=picky).fit(X, y)
    complete = [len(set(y[test])) == 3 for _, test in StratifiedKFold(3).split(X, y)]
    assert_array_equal(np.isfinite(model.scores_).all(axis=(1, 2)), complete)
    with pytest.raises(ValueError, match="A class is missing"):
        model.set_params(cv=[(range(21), range(19))]).fit(X, y)
    with pytest.raises(ValueError, match="not a valid label" if IS_1_7 else "Target is multiclass"):
        model.set_params(cv=3, scoring="f1").fit(X, y)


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
