"""One module, so that its tests share their compiled programs."""

import pickle

import cvxpy as cp
import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sklearn.exceptions
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model
from sklearn.base import is_classifier
from sklearn.model_selection import GridSearchCV, PredefinedSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import jaxprox as jp
from jaxprox import sklearn as ours
from tests.reference import IS_1_7, each_container, mean_loss, sample, solve, subtrees

X, y = sample(60, 6)
y = y - X[:, 4] + 2
WEIGHTS = np.linspace(0, 2, 60)
LABELS = np.array(["low", "middle", "high"])[np.digitize(y, [1.3, 2.7])]
EXACT = {"tol": 1e-12, "max_iter": 100_000}

# The classifiers of many labels have test files of their own.
MANY_LABELS = {"PDSparse", "PPDSparse", "TopDownClassifier", "TreeMultilabelClassifier"}
NAMES = [name for name in ours.__all__ if name not in MANY_LABELS]


# In this order a sample holds one estimator of each pair, and only one of the costly `CV` kind.
@pytest.mark.parametrize("name", sorted(NAMES, key=lambda name: name + "~"))
@pytest.mark.sampled(2)
@pytest.mark.slow
def test_the_checks_of_scikit_learn(name):
    results = check_estimator(getattr(ours, name)(), on_skip=None, on_fail=None)
    failed = {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"}
    passed = sum(r["status"] == "passed" for r in results)
    assert not failed and passed > (35 if name.startswith(("Graphical", "Cox")) else 50)


@each_container
@pytest.mark.parametrize("classes", [2, 3])
def test_weights_act_as_repeated_rows_in_small_logistic_fits(container, classes):
    rng = np.random.default_rng(0)
    for _ in range(20):
        rows, labels = rng.random((15, 30)), rng.permutation(15) % classes
        counts = rng.permutation(15) // 3
        weighted = ours.LogisticRegression().fit(container(rows), labels, counts)
        repeated = ours.LogisticRegression().fit(rows.repeat(counts, 0), labels.repeat(counts))
        assert_allclose(weighted.predict_proba(rows), repeated.predict_proba(rows), rtol=1e-7)


@each_container
def test_weights_act_as_repeated_rows_in_logistic_cross_validation(container):
    def fit(rows, weights):
        model = ours.LogisticRegressionCV(cv=PredefinedSplit(rows % 2))
        return model.fit(container(X[rows]), LABELS[rows], weights)

    counts = np.arange(60) % 3
    assert_same_fit(fit(np.arange(60), counts), fit(np.arange(60).repeat(counts), None), "scores_")


@pytest.mark.parametrize("name", [name for name in NAMES if "Graphical" not in name])
@pytest.mark.sampled(2)
def test_in_a_pipeline_and_a_search(name):
    model = getattr(ours, name)()
    target = LABELS if is_classifier(model) else np.c_[y, -y] if "Multi" in name else y + 5
    choices = {"alpha": [50, 0.01], "C": [1e-6, 1], "eps": [1, 1e-3], "Cs": [1, 10]}
    parameter = min(set(choices) & set(model.get_params()))
    grid = {f"{name.lower()}__{parameter}": choices[parameter]}
    search = GridSearchCV(make_pipeline(StandardScaler(), model), grid, cv=2, error_score="raise")
    restored = pickle.loads(pickle.dumps(search.fit(X, target)))
    assert search.best_index_ == 1
    assert_array_equal(restored.predict(X), search.predict(X))


def assert_same_fit(model, expected, *names):
    for name in ("coef_", "intercept_", *names):
        assert np.shape(getattr(model, name)) == np.shape(getattr(expected, name)), name
        assert_allclose(getattr(model, name), getattr(expected, name), 1e-5, 2e-5, equal_nan=False)


@each_container
@pytest.mark.parametrize(
    ("name", "options", "target"),
    [
        ("Lasso", {"alpha": 0.1}, np.c_[y, y[::-1]]),
        ("ElasticNet", {"alpha": 0.1, "l1_ratio": 0.3}, y),
        ("Lasso", {"alpha": 0.05, "positive": True, "fit_intercept": False}, y),
        ("LassoCV", {}, y),
        ("ElasticNetCV", {"l1_ratio": [0.2, 0.9]}, y),
    ],
)
def test_regressors_agree_with_scikit_learn(name, options, target, container):
    model = getattr(ours, name)(**options).fit(container(X), target, WEIGHTS)
    expected = getattr(linear_model, name)(**options, **EXACT).fit(X, target, WEIGHTS)
    assert_same_fit(model, expected, *(["alpha_", "alphas_", "mse_path_"] if "CV" in name else []))


@each_container
@pytest.mark.parametrize("labels", [LABELS, y > 2], ids=["three", "two"])
@pytest.mark.parametrize(
    "options",
    [{}, {"l1_ratio": 1, "C": 0.5, "class_weight": "balanced"}, {"l1_ratio": 0.5}, {"C": np.inf}],
    ids=["ridge", "balanced-l1", "mixed", "none"],
)
@pytest.mark.filterwarnings("ignore:Setting penalty=None")
def test_logistic_regression_agrees_with_scikit_learn(options, labels, container):
    model = ours.LogisticRegression(**options, tol=1e-12).fit(container(X), labels, WEIGHTS)
    expected = linear_model.LogisticRegression(**options, **EXACT, solver="saga", random_state=0)
    if IS_1_7 and "l1_ratio" in options:
        expected.set_params(penalty="elasticnet")
    expected.fit(X, labels, WEIGHTS)
    assert_allclose(model.predict_proba(X), expected.predict_proba(X), atol=1e-5)
    assert_array_equal(model.predict(X), expected.predict(X))
    assert_same_fit(model, expected)


@pytest.mark.skipif(IS_1_7, reason="the reference has these attributes from scikit-learn 1.8")
@pytest.mark.filterwarnings("ignore:.*use_legacy_attributes:FutureWarning")
def test_logistic_cross_validation_agrees_with_scikit_learn():
    options = {"l1_ratios": (0.0,), "scoring": "neg_log_loss", "class_weight": {"low": 2}, **EXACT}
    model = ours.LogisticRegressionCV(**options).fit(X, LABELS, WEIGHTS + 1)
    expected = linear_model.LogisticRegressionCV(
        **options, solver="newton-cholesky", use_legacy_attributes=False
    )
    assert_same_fit(model, expected.fit(X, LABELS, WEIGHTS + 1), "C_", "Cs_", "scores_")


@pytest.mark.parametrize("name", ["LassoCV", "GroupLassoCV"])
def test_only_scikit_learns_estimators_keep_its_grid_and_its_plain_mean(name):
    folds, weights = PredefinedSplit(np.arange(60) // 20), np.repeat([30, 1, 1], 20)
    model = getattr(ours, name)(cv=folds).fit(X, y, weights)
    plain, weighted = (np.average(model.mse_path_, 1, w).argmin() for w in (None, [30, 1, 1]))
    assert plain != weighted
    assert model.alpha_ == model.alphas_[plain if name == "LassoCV" else weighted]
    model = getattr(ours, name)().fit(X * [1e3, 1, 1, 1, 1, 1], y)
    assert np.isclose(model.alphas_[-1] / model.alphas_[0], 1e-3) == (name == "LassoCV")


def test_structured_penalties_agree_with_cvxpy():
    frame, v = pd.DataFrame(X, columns=list("abcdef")), cp.Variable(6)
    parents, loss = [2, 0, -1, 2, 3, -1], mean_loss("Squared", X @ v + cp.Variable(), y)
    groups = cp.norm(v[[0, 5]]) + 2 * cp.norm(v[1:3]) + 3 * cp.norm(v[3:5])
    labelled = {"groups": list("xyyzzx"), "weights": [1, 2, 3]}
    parts = cp.Variable(3), cp.Variable(4)
    shared = np.eye(6)[:, :3] @ parts[0] + np.eye(6)[:, 2:] @ parts[1]
    for model, penalty, constraints in (
        (ours.Lasso(weights=[0, 1, 1, 1, 1, np.inf]), cp.norm1(v[1:]), [v[5] == 0]),
        (ours.GroupLasso(**labelled), groups, []),
        (ours.GroupLasso(groups=3), cp.norm(v[:3]) + cp.norm(v[3:]), []),
        (
            ours.GroupLasso(groups=[list("abc"), range(2, 6)]),
            sum(map(cp.norm, parts)),
            [v == shared],
        ),
        (ours.SparseGroupLasso(l1_ratio=0.3, **labelled), 0.3 * cp.norm1(v) + 0.7 * groups, []),
        (ours.TreeLasso(parents=parents), sum(cp.norm(v[i]) for i in subtrees(parents)), []),
    ):
        solve(loss + 0.1 * penalty, constraints)
        model.set_params(alpha=0.1, warm_start=True).fit(frame, y)
        assert_allclose(model.fit(frame, y).coef_, v.value, atol=1e-4)
        assert list(model.feature_names_in_) == list("abcdef")


def test_precision_follows_the_input_and_not_the_global_setting():
    with jax.enable_x64(False):
        double = ours.Lasso(0.1).fit(X, y)
        assert not jax.config.jax_enable_x64
    single = ours.Lasso(0.1).fit(X.astype(np.float32), y)
    assert jax.config.jax_enable_x64 and 0 <= double.dual_gap_ < 1e-8
    assert double.coef_.dtype == np.float64 and single.predict(np.float32(X)).dtype == np.float32
    assert_allclose(single.coef_, double.coef_, atol=1e-3)


@pytest.mark.parametrize("model", [ours.Lasso(0.1), ours.LogisticRegression()], ids=str)
def test_warm_starts_and_warnings(model):
    target = LABELS if is_classifier(model) else y
    with pytest.warns(sklearn.exceptions.ConvergenceWarning, match="Raise max_iter") as caught:
        model.set_params(max_iter=0).fit(X, target)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert issubclass(caught[0].category, jp.ConvergenceWarning)
    assert model.set_params(max_iter=None).fit(X, target).n_iter_ > 0
    assert model.set_params(warm_start=True).fit(X, target).n_iter_ == 0
    assert model.fit(X[:, :4], target).n_iter_ > 0


def test_nearby_shapes_share_a_program(compilations):
    ours.Lasso(0.1).fit(X, y)
    compilations.clear()
    ours.ElasticNet(0.2).fit(*sample(200, 17))
    assert not compilations


def test_large_sparse_data_is_neither_padded_nor_changed(monkeypatch):
    monkeypatch.setattr("jaxprox.sklearn._design._LARGE", 10)
    sparse = scipy.sparse.csr_array(X)
    assert_same_fit(ours.Lasso(0.1).fit(sparse, y), linear_model.Lasso(0.1, **EXACT).fit(X, y))
    assert_array_equal(sparse.toarray(), X)


MISTAKES = {
    "alpha must be finite": ours.Lasso(-1),
    "alpha must be an instance": ours.Lasso("strong"),
    "l1_ratio must lie": ours.ElasticNet(l1_ratio=2),
    "max_iter == -1": ours.Lasso(max_iter=-1),
    "solver must be None or an instance": ours.Lasso(solver="liblinear"),
    "each of 6 features": ours.Lasso(weights=[1, 2]),
    "each of 2 groups": ours.GroupLasso(groups=3, weights=np.ones(6)),
    "a size that divides the 6": ours.GroupLasso(groups=4),
    "a label for each": ours.GroupLasso(groups=[0, 0, 1]),
    "column 'a'": ours.GroupLasso(groups=[["a"]]),
    "Feature 2 is in no group": ours.GroupLasso(groups=[[0, 1]]),
    "number of its parent": ours.TreeLasso(parents=[-1, 0, 0, 0, 0, 6]),
    "cycle": ours.TreeLasso(parents=[1, 0, 0, 0, 0, 0]),
    "Pass a list of alphas": ours.ElasticNetCV(l1_ratio=0),
    "alphas must be finite": ours.LassoCV(alphas=[-1]),
    "eps must lie": ours.LassoCV(eps=0),
    "C must be greater than 0": ours.LogisticRegression(C=0),
    "either alpha or its inverse C": ours.LogisticRegression(alpha=0.1, C=2),
    "either alphas or its inverse Cs": ours.LogisticRegressionCV(alphas=3, Cs=[1.0]),
    "alpha must be finite and": ours.LogisticRegression(alpha=np.inf),
    "class_weight is zero": ours.LogisticRegression(class_weight=dict.fromkeys(LABELS, 0)),
    "cv gives no folds": ours.LogisticRegressionCV(cv=[]),
    "Cs must be greater": ours.LogisticRegressionCV(Cs=[0]),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_name_their_cause(message):
    with pytest.raises((ValueError, TypeError), match=message):
        MISTAKES[message].fit(X, LABELS if is_classifier(MISTAKES[message]) else y)
