"""The general estimators against glum, statsmodels and scikit-survival."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import d2_tweedie_score
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold
from sklearn.utils.estimator_checks import check_estimator

import jaxprox as jp
from jaxprox.sklearn import CoxRegression, CoxRegressionCV
from jaxprox.sklearn import GeneralizedLinearClassifier as Classifier
from jaxprox.sklearn import GeneralizedLinearClassifierCV as ClassifierCV
from jaxprox.sklearn import GeneralizedLinearRegressor as Regressor
from jaxprox.sklearn import GeneralizedLinearRegressorCV as RegressorCV

rng = np.random.default_rng(0)
N = 240
TABLE = pd.DataFrame(
    {
        "area": pd.Categorical(rng.choice(["c", "a", "b"], N), ["c", "a", "b"]),
        "age": 40 + 10 * rng.normal(size=N),
        "make": rng.choice(["x", "y"], N),
        "years": rng.normal(size=N) / 3,
    }
)
DUMMIES = pd.get_dummies(TABLE[["area"]], dtype=float).assign(age=TABLE.age)
DUMMIES = DUMMIES.join(pd.get_dummies(TABLE[["make"]], dtype=float)).to_numpy()
NAMES = ["area[c]", "area[a]", "area[b]", "age", "make[x]", "make[y]"]
Z = DUMMIES @ [0, 0.8, -0.5, 0.02, 0, 0] + TABLE.years.to_numpy()
COUNTS, WEIGHTS = rng.poisson(np.exp(Z)), rng.uniform(0.5, 2, N)
TARGETS = {
    "gaussian": Z + rng.normal(size=N),
    "poisson": COUNTS,
    "gamma": rng.gamma(2, np.exp(Z)),
    "tweedie": rng.gamma(COUNTS, 2.0),
    "negative_binomial": rng.poisson(np.exp(Z) * rng.gamma(2, 0.5, N)),
    "binomial": rng.logistic(size=N) < Z - 1,
}
TIME, EVENT = np.ceil(20 * rng.exponential(np.exp(-Z))), rng.random(N) < 0.7
START = np.floor(TIME * rng.random(N))


def model_of(family, alpha, **options):
    if family == "binomial":
        return Classifier(alpha, offset="years", **options)
    return Regressor(alpha, family=family, dispersion=0.5, offset="years", **options)


@pytest.mark.parametrize(
    "model",
    [Regressor(), Classifier(0.01), RegressorCV(alphas=5, cv=2), ClassifierCV(alphas=5, cv=2)],
    ids=lambda model: type(model).__name__,
)
def test_the_checks_of_scikit_learn(model):
    results = check_estimator(model, on_skip=None, on_fail=None)
    assert not {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"}
    assert sum(r["status"] == "passed" for r in results) > 45


@pytest.mark.parametrize("family", TARGETS)
def test_categories_and_offsets_as_in_glum(family):
    glum = pytest.importorskip("glum")
    kinds = {
        "tweedie": glum.TweedieDistribution(1.5),
        "negative_binomial": glum.NegativeBinomialDistribution(0.5),
    }
    y = TARGETS[family].astype(float)
    peer = glum.GeneralizedLinearRegressor(
        family=kinds.get(family, family), alpha=0.02, l1_ratio=0.7, gradient_tol=1e-10
    ).fit(TABLE.drop(columns="years").astype({"make": "category"}), y, WEIGHTS, offset=TABLE.years)
    model = model_of(family, 0.02, l1_ratio=0.7, tol=1e-13).fit(TABLE, y, WEIGHTS)
    table = pickle.loads(pickle.dumps(model)).coef_table()
    assert list(table.index) == ["intercept", *NAMES] and "selects" in table.columns.name
    assert_allclose(table["coef"], np.r_[peer.intercept_, peer.coef_], atol=2e-5)
    with pytest.raises(ValueError, match="penalty biases"):
        model.coef_table(se=True)


@pytest.mark.parametrize("family", TARGETS)
def test_standard_errors_as_in_statsmodels(family):
    sm = pytest.importorskip("statsmodels.api")
    kinds = sm.families
    kind = {
        "gaussian": kinds.Gaussian(),
        "poisson": kinds.Poisson(),
        "gamma": kinds.Gamma(kinds.links.Log()),
        "tweedie": kinds.Tweedie(var_power=1.5),
        "negative_binomial": kinds.NegativeBinomial(alpha=0.5),
        "binomial": kinds.Binomial(),
    }[family]
    y, X = TARGETS[family].astype(float), sm.add_constant(DUMMIES[:, [1, 2, 3, 5]])
    peer = sm.GLM(y, X, kind, offset=TABLE.years.to_numpy(), var_weights=WEIGHTS).fit(tol=1e-12)
    table = model_of(family, 0, tol=1e-14, standardize=True).fit(TABLE, y, WEIGHTS).coef_table()
    assert_allclose(table.dropna(), np.c_[peer.params, peer.bse], 1e-4, 1e-6)
    assert_array_equal(table["coef"][["area[c]", "make[x]"]], 0)


def test_standard_errors_of_several_classes_and_of_dependent_columns():
    sm = pytest.importorskip("statsmodels.api")
    y, X = np.digitize(TARGETS["gaussian"], [0.5, 1.5]), DUMMIES[:, [1, 3]]
    peer = sm.MNLogit(y, sm.add_constant(X)).fit(disp=0)
    centring = np.kron((np.eye(3) - 1 / 3)[:, 1:], np.eye(3))
    errors = np.sqrt(np.diag(centring @ peer.cov_params() @ centring.T))
    table = Classifier(0, tol=1e-14).fit(X, y).coef_table()
    assert_allclose(table, np.c_[centring @ peer.params.ravel("F"), errors], 1e-4)
    near, far = (Regressor(0).fit(TABLE.assign(age=TABLE.age + level), y) for level in (0, 1e8))
    assert_allclose(far.coef_table()["se"][1:], near.coef_table()["se"][1:], 1e-4)
    twice = Regressor(0).fit(X[:, [0, 1, 1]], y).coef_table()["se"]
    assert_allclose(twice, [*sm.OLS(y, sm.add_constant(X)).fit().bse[:2], np.nan, np.nan], 1e-6)


def test_polars_and_formulas_give_the_same_fit():
    pl, _ = pytest.importorskip("polars"), pytest.importorskip("formulaic")
    expected = model_of("poisson", 0).fit(TABLE, COUNTS)
    frame = pl.DataFrame(TABLE.to_dict("list"), schema_overrides={"area": pl.Enum(["c", "a", "b"])})
    polar = model_of("poisson", 0).fit(frame, COUNTS)
    assert_allclose(polar.coef_table()["se"], expected.coef_table()["se"])
    written = model_of("poisson", 0, formula="y ~ area + I(age / 10) + make").fit(
        TABLE.assign(y=COUNTS)
    )
    for model, X in ((polar, frame[:, ::-1]), (pickle.loads(pickle.dumps(written)), TABLE)):
        assert_allclose(model.predict(X), expected.predict(TABLE), 1e-3)
    for model in (expected, written):
        with pytest.raises(ValueError, match="has not seen"):
            model.predict(TABLE.assign(make="z"))


def test_names_and_levels_are_only_text():
    text = "__import__('os').no_such_function()"
    X = TABLE.assign(make=TABLE.make.replace("x", text)).rename(columns={"age": text})
    model = model_of("poisson", 0.01, weights={text: 0}).fit(X, COUNTS)
    assert {text, f"make[{text}]"} <= set(model.coef_table().index)
    assert list(model.feature_names_in_) == list(X.columns)


def test_penalties_by_name_and_as_objects():
    y, fit = TARGETS["gaussian"], partial(model_of, "gaussian")
    grouped = fit(0.15, penalty="group").fit(TABLE, y).coef_
    assert grouped[:3].all() and not grouped[4:].any()
    own = jp.penalties.GroupL2(0.15, [0, 0, 0, 1, 2, 2])
    assert_allclose(fit(1.0, penalty=own).fit(TABLE, y).coef_, grouped, atol=1e-5)
    listed = fit(0.15, penalty="group", groups=[["area"], ["age"], ["make"]]).fit(TABLE, y)
    assert_allclose(listed.coef_, grouped, atol=1e-5)
    merged = fit(0.1, penalty="group", groups={"make": 1, "age": 1}, weights={1: np.inf})
    assert np.flatnonzero(merged.fit(TABLE, y).coef_).tolist() == [0, 1, 2]
    freed = fit(10.0, weights={"make[x]": 0}).fit(TABLE, y).coef_
    assert np.flatnonzero(freed).tolist() == [4]
    assert_allclose(fit(1.0, penalty=jp.penalties.Simplex()).fit(TABLE, y).coef_.sum(), 1)


def test_the_relaxed_lasso_is_least_squares_on_the_support():
    y = TARGETS["gaussian"]
    plain, relaxed, half = (Regressor(0.1, relax=r).fit(DUMMIES, y) for r in (False, True, 0.5))
    kept = plain.coef_ != 0
    expected = np.linalg.lstsq(np.c_[np.ones(N), DUMMIES[:, kept]], y)[0]
    assert_allclose(np.r_[relaxed.intercept_, relaxed.coef_[kept]], expected, 1e-4)
    assert_allclose(half.coef_, (plain.coef_ + relaxed.coef_) / 2)


def test_an_offset_follows_its_rows_through_a_search():
    alphas, cv = [0.3, 0.03, 0.003], KFold(3)
    search = GridSearchCV(
        model_of("poisson", 1), {"alpha": alphas}, cv=cv, scoring="neg_mean_absolute_error"
    )
    options = {
        "family": "poisson",
        "offset": "years",
        "alphas": alphas,
        "scoring": "absolute_error",
    }
    model = RegressorCV(cv=cv, **options).fit(TABLE, COUNTS)
    assert_allclose(
        model.mean_scores_, -search.fit(TABLE, COUNTS).cv_results_["mean_test_score"], 1e-4
    )
    assert_allclose(model.predict(TABLE), search.predict(TABLE), 1e-3)
    assert model.score(TABLE, COUNTS) == pytest.approx(
        d2_tweedie_score(COUNTS, model.predict(TABLE), power=1)
    )


def test_the_one_standard_error_rule():
    model = ClassifierCV(rule="1se", cv=GroupKFold(4), offset="years")
    model.fit(TABLE, TARGETS["binomial"], groups=np.arange(N) % 8)
    best = model.mean_scores_.argmin()
    within = model.mean_scores_ <= model.mean_scores_[best] + model.standard_errors_[best]
    assert model.alpha_ == model.alphas_[within].max() > model.alphas_[best]
    assert_allclose(model.coef_[0], model.coef_path_[within.argmax()])


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_survival_curves_as_in_scikit_survival(ties):
    peers, util = pytest.importorskip("sksurv.linear_model"), pytest.importorskip("sksurv.util")
    X, y = DUMMIES[:, [1, 2, 3]], util.Surv.from_arrays(EVENT, TIME)
    peer = peers.CoxPHSurvivalAnalysis(2.0, ties=ties, tol=1e-14).fit(X, y)
    model = pickle.loads(
        pickle.dumps(CoxRegression(2 / N, l1_ratio=0, ties=ties, tol=1e-14).fit(X, y))
    )
    assert_allclose(model.cum_baseline_hazard_.y, peer.cum_baseline_hazard_.y, 1e-4)
    for name in ("predict_survival_function", "predict_cumulative_hazard_function"):
        own, other = (getattr(m, name) for m in (model, peer))
        assert_allclose(own(X[:3], return_array=True), other(X[:3], return_array=True), 1e-4, 1e-7)
        assert_allclose(own(X[:2])[1]([1.5, 7]), other(X[:2])[1]([1.5, 7]), 1e-4)


def test_late_entry_and_strata_as_in_statsmodels():
    sm = pytest.importorskip("statsmodels.api")
    X, strata = DUMMIES[:, [1, 2, 3]], TABLE.make.to_numpy(str)
    peer = sm.PHReg(TIME, X, EVENT, entry=START + 0.5, strata=strata, ties="efron").fit()
    y = np.c_[START, TIME, EVENT]
    model = CoxRegression(0, ties="efron", tol=1e-14).fit(X, y, strata=strata)
    assert_allclose(model.coef_table(), np.c_[peer.params, peer.bse], 1e-4)
    risks, times = np.exp(X @ model.coef_), model.unique_times_[:, None]
    at_risk, own = (times > START) & (times <= TIME), strata == "x"
    steps = ((times == TIME) & EVENT & own).sum(axis=1) / np.maximum((at_risk & own) @ risks, 1e-9)
    found = model.predict_cumulative_hazard_function(0 * X[:1], True, strata=["x"])
    assert_allclose(found[0], steps.cumsum())
    outlived = (TIME[:, None] < TIME) | ((TIME[:, None] == TIME) & ~EVENT)
    pairs = EVENT[:, None] & outlived & (TIME[:, None] > START) & (strata == strata[:, None])
    assert_allclose(model.score(X, y, strata=strata), np.mean((risks[:, None] > risks)[pairs]))


def test_cox_chooses_as_cross_validate():
    folds = list(KFold(3).split(TIME))
    model = CoxRegressionCV(cv=folds, alphas=10).fit(
        TABLE.drop(columns="years"), np.c_[TIME, EVENT]
    )
    loss = jp.losses.Cox(DUMMIES, TIME, EVENT, ties="breslow")
    found = jp.cross_validate(loss, jp.penalties.L1(1.0), model.alphas_, folds=folds)
    assert_allclose(model.mean_scores_, found.mean_scores, 1e-4)
    assert model.alpha_ == found.best_strength


@pytest.mark.parametrize(
    ("options", "X", "message"),
    [
        ({"offset": "exposure"}, TABLE, "no column 'exposure'"),
        ({"offset": "years"}, DUMMIES, "data frame"),
        ({"offset": TABLE.years}, TABLE, "name a column"),
        ({"weights": {"height": 0}}, TABLE, "'height' is no column"),
        ({"groups": 2}, DUMMIES, "groups needs"),
        ({"family": "normal"}, DUMMIES, "family"),
        ({}, TABLE.assign(make=TABLE.make.where(COUNTS > 0)), "'make' has missing"),
        ({"relax": True, "positive": True}, DUMMIES, "no constraint"),
    ],
)
def test_mistakes_name_their_cause(options, X, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Regressor(**options).fit(X, COUNTS)
