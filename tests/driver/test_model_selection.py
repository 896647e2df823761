"""Standardising, relaxing, other scores, groups and held-out predictions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn import linear_model
from sklearn.model_selection import GroupKFold, PredefinedSplit, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jaxprox as jp
from jaxprox import losses
from jaxprox._driver import _folds
from jaxprox.penalties import L1, SquaredL2

rng = np.random.default_rng(0)
N = 200
UNITS = np.geomspace(0.01, 100, 8)
X = rng.normal(size=(N, 8)) * (rng.random((N, 8)) < 0.6) * UNITS
Z = X / UNITS @ [0.8, 0, 0, 0.5, 0, 0, 0, -0.6]
FOLDS, WEIGHTS, STRENGTHS = np.arange(N) % 4, 1.0 + np.arange(N) % 3, np.geomspace(0.3, 0.003, 9)
Y = {
    "gaussian": Z + rng.normal(size=N),
    "binomial": 1.0 * (rng.logistic(size=N) < 2 * Z),
    "multinomial": np.digitize(2 * Z + rng.logistic(size=N), [-1, 1]),
    "poisson": rng.poisson(np.exp(Z)),
    "negative_binomial": rng.poisson(np.exp(Z) * rng.gamma(2, 0.5, N)),
}
TIME, EVENT = rng.exponential(np.exp(-Z)), rng.random(N) < 0.7
START = TIME * rng.random(N) ** 2


def loss_of(family):
    if family in ("cox", "late_entry"):
        start = START if family == "late_entry" else None
        return losses.Cox(X, TIME, EVENT, start=start, ties="breslow")
    options = {"sample_weight": WEIGHTS, "fit_intercept": True}
    if family == "negative_binomial":
        return losses.NegativeBinomial(X, Y[family], dispersion=0.5, **options)
    kinds = losses.Squared, losses.Logistic, losses.Multinomial, losses.Poisson
    return dict(zip(Y, kinds, strict=False))[family](X, Y[family], **options)


# From cv.glmnet with these folds, strengths and weights, standardize=TRUE and thresh=1e-14: `cvm`.
# "relaxed" has relax=TRUE and gamma=0, and "accuracy" is one less its error.
GLMNET = {
    ("gaussian", "deviance"): [
        1.3167, 1.1589, 1.0723, 1.0429, 1.0448, 1.0516, 1.0569, 1.0603, 1.0624],
    ("binomial", "deviance"): [
        1.3869, 1.3791, 1.2847, 1.1775, 1.1551, 1.1638, 1.1755, 1.1861, 1.1935],
    ("multinomial", "deviance"): [
        2.1851, 2.1828, 2.0925, 1.9447, 1.8946, 1.8902, 1.8989, 1.9113, 1.9227],
    ("poisson", "deviance"): [
        1.3881, 1.2113, 1.1916, 1.2253, 1.2598, 1.2854, 1.3022, 1.3123, 1.3182],
    ("negative_binomial", "deviance"): [
        1.3733, 1.1343, 1.0323, 1.0017, 1.0014, 1.0086, 1.0147, 1.0189, 1.0217],
    ("gaussian", "relaxed"): [
        1.1178, 1.1280, 1.0504, 1.0535, 1.0652, 1.0652, 1.0652, 1.0652, 1.0652],
    ("poisson", "absolute_error"): [
        1.0045, 0.9354, 0.9325, 0.9456, 0.9592, 0.9702, 0.9777, 0.9824, 0.9851],
    ("binomial", "auc"): [
        0.5000, 0.5410, 0.7295, 0.7776, 0.7668, 0.7629, 0.7592, 0.7558, 0.7568],
    ("multinomial", "accuracy"): [
        0.3484, 0.3509, 0.4261, 0.4912, 0.5113, 0.5238, 0.5088, 0.4962, 0.5038],
    ("cox", "concordance"): [
        0.5219, 0.6909, 0.6973, 0.6933, 0.6915, 0.6919, 0.6927, 0.6933, 0.6927],
    ("cox", "deviance"): [
        10.3842, 10.0894, 9.9342, 9.8752, 9.8597, 9.8581, 9.8613, 9.8650, 9.8673],
    ("late_entry", "deviance"): [
        9.3788, 9.3219, 9.1714, 9.1082, 9.0931, 9.0919, 9.0955, 9.0990, 9.1014],
}  # fmt: skip


@pytest.mark.sampled(2)
@pytest.mark.parametrize(("family", "scoring"), GLMNET)
def test_the_curve_is_that_of_glmnet(family, scoring):
    options = {"relax": True} if scoring == "relaxed" else {"scoring": scoring}
    found = jp.cross_validate(
        loss_of(family), L1(1.0), STRENGTHS, folds=FOLDS, standardize=True, tol=1e-12, **options
    )
    curve, expected = np.asarray(found.mean_scores), np.array(GLMNET[family, scoring])
    sign = -1 if scoring in ("auc", "accuracy", "concordance") else 1
    assert found.best_strength == STRENGTHS[np.argmin(sign * expected)]
    if scoring in ("deviance", "relaxed"):  # twice the loss, up to a constant
        curve, expected = 2 * (curve - curve[0]), expected - expected[0]
        curve /= (
            EVENT.mean() if family in ("cox", "late_entry") else 1
        )  # glmnet's is for each event
    assert_allclose(curve, expected, atol=3e-4)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csc_array])
def test_a_standardised_path_and_its_intercepts(form):
    rows, y = np.c_[X + 1e3 * (form is np.asarray), np.full(N, 3.0)], Y["gaussian"] + 1e4
    loss = losses.Squared(form(rows), y, fit_intercept=True)
    fits = jp.path(loss, L1(1.0), num_strengths=4, standardize=True, tol=1e-12)
    assert not fits.x[0].any() and fits.x[1].any()
    for strength, x, intercept in zip(fits.strengths, fits.x, fits.intercept, strict=True):
        peer = make_pipeline(StandardScaler(), linear_model.Lasso(float(strength), tol=1e-12))
        assert_allclose(rows @ x + intercept, peer.fit(rows, y).predict(rows), atol=1e-5)


def test_a_standardised_path_has_derivatives():
    def total(units):
        loss = losses.Squared(X * units, Y["gaussian"], fit_intercept=True)
        fits = jp.path(loss, L1(1.0), [0.05], standardize=True, tol=1e-13)
        return fits.x.sum() + fits.intercept[0], fits.x[0]

    gradient, x = jax.jit(jax.grad(total, has_aux=True))(np.ones(8))
    assert_allclose(gradient, -x, atol=1e-6)


@pytest.mark.parametrize("way", ["engine", "solved again", "scoring"])
def test_held_out_predictions_are_those_of_scikit_learn(way, monkeypatch):
    if way == "solved again":
        monkeypatch.setattr(_folds, "_MOST_KEPT", 0)
    y, offset, strengths = Y["gaussian"] + 1e6, X[:, 2] + 1e5, STRENGTHS[: 8 + (way != "engine")]
    scoring = (lambda y, z, w: w @ (jnp.log(y) - jnp.log(z)) ** 2) if way == "scoring" else None
    loss = losses.Squared(X, y, offset=offset, fit_intercept=True)
    found = jp.cross_validate(loss, L1(1.0), strengths, folds=FOLDS, scoring=scoring, tol=1e-12)
    peer = linear_model.Lasso(float(found.best_strength), tol=1e-13)
    expected = offset + cross_val_predict(peer, X, y - offset, cv=PredefinedSplit(FOLDS))
    assert_allclose(found.predictions, expected, rtol=0, atol=1e-4)
    assert_allclose(found.path.intercept[1], loss.intercept(found.path.x[1]))
    if scoring:
        assert_allclose(found.mean_scores.min(), np.mean(np.log(y / expected) ** 2), 1e-4)


def test_predictions_are_in_the_units_of_targets_that_the_loss_has_centred():
    def predictions(level):
        loss = losses.Squared(
            np.float32(X), Y["gaussian"] + level, offset=Z + level / 2, fit_intercept=True
        )
        return jp.cross_validate(loss, L1(1.0), [0.1], folds=FOLDS).predictions

    assert_allclose(predictions(1e5) - 1e5, predictions(0), atol=0.05)


def test_groups_stay_whole():
    groups, loss = rng.integers(9, size=N).astype(str), loss_of("gaussian")
    for folds in (3, GroupKFold(3)):
        held_out = np.asarray(_folds.Folds.of(folds, loss, None, groups).held_out)
        assert (held_out.sum(axis=0) == 1).all() and held_out.sum(axis=1).min() > N / 4
        assert sum(len(set(groups[rows > 0])) for rows in held_out) == 9


@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_a_ridge_has_a_default_grid_in_any_units(unit):
    rows, y = X / UNITS * unit, Y["gaussian"] / unit
    found = jp.cross_validate(losses.Squared(rows, y, fit_intercept=True), SquaredL2(1.0))
    assert 10 < found.mean_scores.argmin() < 90
    peer = linear_model.Ridge(N * float(found.best_strength)).fit(rows, y)
    assert_allclose(found.solution.x * unit**2, peer.coef_ * unit**2, atol=1e-3)
    assert abs(found.path.x[0]).max() < abs(found.path.x[-1]).max() / 50


def test_a_function_is_validated_as_the_built_in_loss():
    def loss(x, rows, y):
        return jnp.mean((rows @ x - y) ** 2) / 2

    data, options = (
        (X / UNITS, Y["gaussian"]),
        {"folds": FOLDS, "num_strengths": 6, "min_ratio": 0.01, "tol": 1e-11},
    )
    own = jp.cross_validate(loss, L1(1.0), x0=np.zeros(8), args=data, **options)
    built_in = jp.cross_validate(losses.Squared(*data), L1(1.0), **options)
    assert_allclose(own.scores, built_in.scores, 1e-4)
    assert_allclose(own.best_strength, built_in.best_strength)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scoring": "auc"}, "does not suit Squared"),
        ({"scoring": "r2"}, "scoring must be"),
        ({"groups": FOLDS, "folds": 5}, "the 4 groups"),
        ({"groups": FOLDS, "folds": FOLDS}, "number or a splitter"),
        ({"relax": 2}, "relax must be"),
    ],
)
def test_mistakes_name_their_cause(options, message):
    with pytest.raises(ValueError, match=message):
        jp.cross_validate(loss_of("gaussian"), L1(1.0), **options)
