"""Changing the import is enough: parameters, attributes, methods and routing."""

import inspect
import pickle

import numpy as np
import pytest
import scipy.sparse
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import covariance, linear_model
from sklearn.base import clone
from sklearn.metrics import f1_score, make_scorer
from sklearn.model_selection import GroupKFold, cross_validate
from sklearn.pipeline import make_pipeline

from jaxprox import sklearn as ours
from tests.reference import IS_1_7, each_container, sample

pytestmark = [
    pytest.mark.filterwarnings("ignore::FutureWarning:sklearn"),
    pytest.mark.filterwarnings("ignore::UserWarning:sklearn"),
]

X, y = sample(60, 6)
WEIGHTS, GROUPS = np.linspace(0.1, 2, 60), np.arange(60) % 4
THREE = np.digitize(y, [-0.7, 0.7])
THEIRS = {
    name: getattr(module, name)
    for module in (linear_model, covariance)
    for name in ours.__all__
    if hasattr(module, name)
}


def target_of(name):
    if "Logistic" in name:
        return THREE
    return np.c_[y, y[::-1]] if "Multi" in name else np.exp(y / 2) if "Regressor" in name else y


def both(name, options, *data, exact=None, container=np.asarray):
    expected = THEIRS[name](**{"tol": 1e-12, "max_iter": 100_000, **options, **(exact or {})})
    return getattr(ours, name)(**options).fit(container(X), *data), expected.fit(X, *data)


def assert_same(model, expected, *names, atol=1e-4):
    for name in names or ("coef_", "intercept_"):
        assert np.shape(getattr(model, name)) == np.shape(getattr(expected, name)), name
        assert_allclose(
            getattr(model, name), getattr(expected, name), atol=atol, equal_nan=False, err_msg=name
        )


@pytest.mark.parametrize("name", THEIRS)
def test_signatures_and_methods(name):
    mine, theirs = getattr(ours, name), THEIRS[name]
    methods = [k for k in dir(theirs) if k[0] != "_" and callable(getattr(theirs, k))]
    for method in ("__init__", *methods):
        own, wanted = (inspect.signature(getattr(c, method)).parameters for c in (mine, theirs))
        takes_any = any(p.kind == p.VAR_KEYWORD for p in own.values()) and method != "__init__"
        assert takes_any or {k for k, p in wanted.items() if p.kind != p.VAR_KEYWORD} <= set(own)
        by_place = [k for k, p in wanted.items() if p.kind == p.POSITIONAL_OR_KEYWORD]
        assert list(own)[: len(by_place)] == by_place, method


@pytest.mark.parametrize("name", THEIRS)
def test_all_their_parameters_at_once_give_their_attributes(name):
    expected = THEIRS[name]().fit(X, target_of(name))
    model = getattr(ours, name)(**expected.get_params())
    if IS_1_7 and name == "LogisticRegressionCV":
        model.use_legacy_attributes = True
    model.fit(X, target_of(name))
    for key in dir(expected):
        if key.endswith("_") and key[0] != "_" and hasattr(expected, key):
            own, wanted = getattr(model, key), getattr(expected, key)
            if isinstance(wanted, dict):
                assert {k: np.shape(v) for k, v in own.items()} == {
                    k: np.shape(v) for k, v in wanted.items()
                }
            elif key == "costs_":
                assert np.shape(own) == (max(model.n_iter_, 1), 2)
            else:
                assert np.shape(own) == np.shape(wanted), key


@each_container
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("PoissonRegressor", {"alpha": 0.1}),
        ("GammaRegressor", {"alpha": 0.01, "solver": "newton-cholesky"}),
        ("TweedieRegressor", {"alpha": 0.1, "power": 1.3, "fit_intercept": False}),
        ("TweedieRegressor", {}),
    ],
)
def test_generalized_linear_models(name, options, container):
    model, expected = both(name, options, target_of(name), WEIGHTS, container=container)
    assert_same(model, expected)
    assert_allclose(model.predict(X), expected.predict(X), 1e-4)
    assert_allclose(*(m.score(X, target_of(name), WEIGHTS) for m in (model, expected)), 1e-4)


@pytest.mark.parametrize("tasks", [1, 2])
@pytest.mark.parametrize("name", ["MultiTaskLasso", "MultiTaskElasticNet"])
def test_several_tasks(name, tasks, each_form):
    model, expected = both(name, {"alpha": 0.2}, target_of(name)[:, :tasks])
    assert_same(model, expected)
    assert_array_equal(model.sparse_coef_.toarray() != 0, expected.coef_ != 0)
    assert 0 <= model.dual_gap_ <= model.eps_


@pytest.mark.parametrize("name", ["Lasso", "LassoCV", "MultiTaskElasticNet"])
def test_the_path_method(name):
    found = getattr(ours, name).path(X, target_of(name), eps=0.01, return_n_iter=True)
    expected = THEIRS[name].path(X, target_of(name), eps=0.01, tol=1e-12, return_n_iter=True)
    assert list(map(np.shape, found)) == list(map(np.shape, expected))
    for own, wanted in zip(found[:3], expected, strict=False):
        assert_allclose(own, wanted, atol=1e-4)


def test_the_graphical_lasso_refines_its_grid_in_the_same_way():
    rows = np.c_[X, y, X[:, 0] + X[::-1, 5]]
    model = ours.GraphicalLassoCV().fit(rows)
    expected = covariance.GraphicalLassoCV(tol=1e-9, enet_tol=1e-11, max_iter=1000).fit(rows)
    assert_same(model, expected, "alpha_", "precision_", "covariance_", atol=2e-3)
    for key, values in expected.cv_results_.items():
        assert_allclose(model.cv_results_[key], values, atol=2e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"penalty": "l1", "solver": "liblinear", "C": 0.5},
        {"solver": "liblinear", "dual": True, "intercept_scaling": 0.3},
        {"penalty": "elasticnet", "l1_ratio": 0.4, "solver": "saga", "random_state": 0},
        {"penalty": "l2", "l1_ratio": None, "n_jobs": 2},
        {"penalty": None},
    ],
    ids=str,
)
@each_container
def test_penalties_and_solvers_by_name(options, container):
    model, expected = both("LogisticRegression", options, y > -1, WEIGHTS, container=container)
    assert_same(model, expected, atol=3e-4)
    assert clone(model).get_params()["penalty"] == options.get("penalty", "deprecated")


@pytest.mark.skipif(IS_1_7, reason="the reference has these attributes from scikit-learn 1.8")
@pytest.mark.parametrize("labels", [THREE, y > 0], ids=["three", "two"])
@pytest.mark.parametrize("refit", [True, False])
def test_logistic_cross_validation(refit, labels):
    options = {"Cs": [0.5, 2, 10], "l1_ratios": np.array([0.2, 0.8]), "refit": refit, "cv": 3}
    options |= {"scoring": "neg_log_loss", "solver": "saga", "use_legacy_attributes": False}
    model, expected = both("LogisticRegressionCV", options, labels)
    assert_same(
        model,
        expected,
        "coef_",
        "intercept_",
        "C_",
        "l1_ratio_",
        "scores_",
        "coefs_paths_",
        atol=1e-3,
    )
    assert model.n_iter_.shape == expected.n_iter_.shape
    assert model.score(X, labels) == np.mean(model.predict(X) == labels)
    for search in (model, expected):
        search.scoring = "balanced_accuracy"
    assert model.score(X, labels) == expected.score(X, labels)


def test_alpha_is_the_inverse_of_C_as_in_scikit_learn_1_10():
    new = {"dual": "deprecated", "intercept_scaling": "deprecated", "solver": "auto"}
    expected = linear_model.LogisticRegression(C=10, tol=1e-12).fit(X, THREE, WEIGHTS)
    for options in ({"alpha": 0.1}, {"alpha": 0.1, "C": "deprecated"}, {"alpha": 1.0, "C": 10}):
        assert_same(ours.LogisticRegression(**options, **new).fit(X, THREE, WEIGHTS), expected)
    new |= {"Cs": "deprecated", "use_legacy_attributes": "deprecated", "cv": 3}
    for alphas, Cs in (([10, 0.1, 1], [0.1, 10, 1]), (3, 3)):
        model = ours.LogisticRegressionCV(alphas=alphas, **new).fit(X, THREE)
        expected = ours.LogisticRegressionCV(Cs=Cs, cv=3).fit(X, THREE)
        assert_same(
            model, expected, "coef_", "scores_", "alpha_", "alphas_", "C_", "Cs_", atol=1e-9
        )
        assert_allclose([model.alpha_ * model.C_, *model.alphas_ * model.Cs_], 1)


def test_ratios_that_were_given_keep_their_axis_in_the_legacy_shapes():
    options = {"Cs": 2, "cv": 3, "l1_ratios": (0.0,), "use_legacy_attributes": True}
    model = ours.LogisticRegressionCV(**options).fit(X, y > 0)
    assert model.scores_[True].shape == (3, 2, 1) and model.n_iter_.shape == (1, 3, 2, 1)
    assert model.coefs_paths_[True].shape == (3, 2, 1, 7)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (ours.LogisticRegression("l2", l1_ratio=1), "penalty=l2 with l1_ratio=1"),
        (ours.LogisticRegression("l1", l1_ratio=0.5), "only used when penalty is 'elasticnet'"),
        (ours.LogisticRegression(None, C=4), "will ignore the C"),
        (ours.LogisticRegressionCV(penalty="l2", l1_ratios=[0, 1], Cs=2), "with l1_ratios="),
    ],
)
def test_a_named_penalty_warns_of_what_it_overrules(model, message):
    with pytest.warns(UserWarning, match=message) as caught:
        model.fit(X, y > 0)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.filterwarnings("error")
def test_a_named_penalty_that_overrules_only_a_default_is_silent():
    assert not ours.LogisticRegression("l1", C=1e-3).fit(X, y > 0).coef_.any()


def test_sparse_coefficients_predict_and_start_a_fit():
    model = ours.LogisticRegression("l1", C=0.2, warm_start=True).fit(X, THREE)
    expected = model.predict_proba(X)
    assert scipy.sparse.issparse(model.sparsify().coef_)
    assert_allclose(model.predict_proba(scipy.sparse.csr_array(X)), expected)
    assert isinstance(pickle.loads(pickle.dumps(model)).densify().coef_, np.ndarray)
    assert model.fit(X, THREE).n_iter_ == 0


def test_callbacks_see_the_fit():
    monitor = pytest.importorskip("sklearn.callback").ScoringMonitor(scoring="accuracy")
    model = ours.LogisticRegression().set_callbacks(monitor).fit(X, THREE)
    assert monitor.get_logs().data[-1]["accuracy"] == model.score(X, THREE)


@pytest.mark.parametrize(
    "name", ["LassoCV", "GroupLassoCV", "LogisticRegressionCV", "GraphicalLassoCV"]
)
def test_groups_reach_the_splitter_with_and_without_routing(name):
    make, target = getattr(ours, name), target_of(name)

    def table(model):
        kept = vars(model)
        return kept.get(
            "mse_path_", kept.get("scores_", kept.get("cv_results_", {}).get("std_test_score"))
        )

    expected = table(make(cv=GroupKFold(4).split(X, target, GROUPS)).fit(X, target))
    assert np.isfinite(np.asarray(expected, float)[:-1]).all()  # None would equal None
    assert_array_equal(table(make(cv=GroupKFold(4)).fit(X, target, groups=GROUPS)), expected)
    with pytest.raises(ValueError, match="metadata routing"):
        make().fit(X, target, colour=GROUPS)
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(make(cv=GroupKFold(4))).fit(X, target, groups=GROUPS)
        assert_array_equal(table(pipeline[-1]), expected)


def test_routing_carries_offsets_and_the_arguments_of_a_scorer():
    counts, offset, seen = np.round(np.exp(y / 2)), np.log(WEIGHTS), []

    def metric(truth, guess, importance):
        seen.append(len(importance))
        return f1_score(truth, guess, sample_weight=importance)

    with sklearn.config_context(enable_metadata_routing=True):
        model = ours.PoissonRegressor().set_fit_request(offset=True).set_score_request(offset=True)
        scores = cross_validate(model, X, counts, cv=2, params={"offset": offset})["test_score"]
        scorer = make_scorer(metric).set_score_request(importance=True)
        search = ours.LogisticRegressionCV(Cs=1, cv=2, scoring=scorer).fit(
            X, y > 0, importance=WEIGHTS
        )
        search.score(X, y > 0, importance=WEIGHTS)
    model.fit(X[30:], counts[30:], offset=offset[30:])
    assert scores[0] == model.score(X[:30], counts[:30], offset=offset[:30]) and seen == [
        30,
        30,
        60,
    ]


REFUSED = {
    "OneVsRestClassifier": ours.LogisticRegression(solver="liblinear"),
    "against the rest": ours.LogisticRegression(multi_class="ovr"),
    "solver must be one of": ours.LogisticRegression(solver="quick"),
    "penalty must be one of": ours.LogisticRegression("l3"),
    "needs l1_ratio": ours.LogisticRegression("elasticnet", l1_ratio=None),
    "no C to choose": ours.LogisticRegressionCV(penalty=None),
    "selection must be": ours.Lasso(selection="greedy"),
    "power=3 .* not convex": ours.TweedieRegressor(power=3),
    "link='log' is not convex": ours.TweedieRegressor(link="log"),
    "link='identity' is not convex": ours.TweedieRegressor(power=1, link="identity"),
    "For a single target, use Lasso": ours.MultiTaskLasso(),
    "y > 0.* row": ours.GammaRegressor(),
}


@pytest.mark.parametrize("reason", REFUSED)
def test_what_would_be_another_model_is_refused_with_the_reason(reason):
    with pytest.raises(ValueError, match=reason):
        REFUSED[reason].fit(X, THREE)
