"""How cross-validation chooses: its scores against glmnet's, and the end of its default grid."""

from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.datasets import load_breast_cancer

import jaxprox as jp
from jaxprox import losses
from jaxprox.penalties import L1, ElasticNet
from tests.reference import each_dtype

ROWS = np.arange(500)
UNEQUAL = np.sqrt(ROWS % 25).astype(int)
WEIGHTS = 1 + (UNEQUAL + 1) * (ROWS % 3)


def family(name, **options):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500, 20))
    z = X[:, :5] @ [0.5, 0.4, 0.3, 0.2, 0.1]
    if name in ("breslow", "efron"):
        time = np.ceil(5 * rng.exponential(np.exp(-z)))
        return losses.Cox(X, time, rng.random(500) < 0.7, ties=name, **options)
    kind, draw = {
        "poisson": (losses.Poisson, lambda: rng.poisson(np.exp(3 + z))),
        "gaussian": (losses.Squared, lambda: z + rng.normal(size=500)),
        "mgaussian": (losses.Squared, lambda: np.c_[z, -z] + rng.normal(size=(500, 2))),
        "binomial": (losses.Logistic, lambda: rng.random(500) < expit(2 * z)),
        "multinomial": (
            losses.Multinomial,
            lambda: np.digitize(2 * z + rng.logistic(size=500), [-1, 1]),
        ),
        "gamma": (losses.Gamma, lambda: rng.gamma(2, np.exp(z))),
        "tweedie": (losses.Tweedie, lambda: rng.gamma(rng.poisson(np.exp(z)), 2.0)),
    }[name]
    return kind(X, draw(), fit_intercept=True, **options)


def test_the_standard_error_leaves_out_what_no_fit_changes(each_form):
    result = jp.cross_validate(family("poisson"), L1(1.0), folds=ROWS % 10)
    assert_allclose([result.best_strength, result.one_se_strength], [0.225341, 0.7912154], 1e-5)


class OwnPoisson(losses.LinearLoss):
    def row_losses(self, z):
        return jax.numpy.exp(z) - self.y * z


@pytest.mark.parametrize("level", [0.3, 1e4])
def test_so_it_does_for_a_loss_of_ones_own(level):
    counts = np.random.default_rng(0).poisson(level * np.exp(X[:, 0] / 2))
    own, built_in = (
        jp.cross_validate(kind(X, counts, fit_intercept=True), L1(1.0), [0.1 * level], tol=1e-12)
        for kind in (OwnPoisson, losses.Poisson)
    )
    assert_allclose(own.standard_errors, built_in.standard_errors, 1e-4, equal_nan=False)


# From glmnet 5.0: cv.glmnet(X, y, family=..., weights=WEIGHTS, foldid=UNEQUAL + 1, lambda=...,
# standardize=FALSE, thresh=1e-14). The places of lambda.min and lambda.1se from 0, the fall of cvm
# from the first strength to the best, and cvsd there. Its deviance is twice the loss. cv.glmnet
# scores by Breslow's ties in any case, so "efron" applies its rule to coxnet.deviance.
GLMNET = {
    "poisson": (13, 11, 11.3084, 0.0727978),
    "gaussian": (6, 3, 0.238072, 0.083704),
    "mgaussian": (5, 3, 0.314146, 0.0910211),
    "binomial": (12, 10, 0.278457, 0.0100499),
    "multinomial": (12, 10, 0.384571, 0.0213942),
    "gamma": (7, 4, 0.293933, 0.040961),
    "tweedie": (5, 2, 0.179937, 0.103462),
    "breslow": (8, 4, 0.189518, 0.0563675),
    "efron": (7, 4, 0.220354, 0.0795766),
}


def check_against_glmnet(name):
    best, one_se, fall, error = GLMNET[name]
    strengths = (10 if name == "poisson" else 0.3) * np.geomspace(1, 0.01, 20)
    penalty = jp.penalties.GroupL2(1.0, None) if name == "mgaussian" else L1(1.0)
    loss = family(name, sample_weight=WEIGHTS)
    result = jp.cross_validate(loss, penalty, strengths, folds=UNEQUAL, tol=1e-11)
    means, errors = np.asarray(result.mean_scores), np.asarray(result.standard_errors)
    assert_allclose([result.best_strength, result.one_se_strength], strengths[[best, one_se]])
    assert_allclose([2 * (means[0] - means[best]), 2 * errors[best]], [fall, error], 2e-4)


@pytest.mark.parametrize("name", GLMNET)
def test_folds_of_unequal_weight_are_scored_as_by_glmnet(name):
    check_against_glmnet(name)


@pytest.mark.slow
@pytest.mark.sampled(2)
@pytest.mark.parametrize("name", GLMNET)
def test_the_jax_form_scores_as_glmnet_too(name, without_engine):
    check_against_glmnet(name)


rng = np.random.default_rng(0)
X = rng.normal(size=(200, 5))
y = X[:, 0] + X[:, 1] + 0.3 * rng.normal(size=200)


def nearly_ridge(y, ratio=1e-3, dtype=float, **options):
    loss = losses.Squared(X.astype(dtype), y, fit_intercept=True)
    return jp.cross_validate(loss, ElasticNet(1.0, ratio), **options)


def reach(result):
    strengths = np.asarray(result.strengths)
    return strengths[..., -1] / strengths[..., 0]


@each_dtype
def test_the_default_grid_reaches_on_while_its_end_is_clearly_the_best(each_form, dtype):
    for ratio in (1e-3, 1e-7 if dtype == np.float64 else 1e-5):
        result = nearly_ridge(y, ratio, dtype)
        assert result.converged and result.strengths.shape == (100,)
        assert_allclose(result.solution.x, [1, 1, 0, 0, 0], atol=0.06)
    assert_allclose(reach(nearly_ridge(y, 1.0, dtype)), 1e-3, 1e-5)
    assert_allclose(reach(nearly_ridge(y, 1e-3, dtype, min_ratio=1e-3)), 1e-3, 1e-5)


@each_dtype
def test_the_grid_stops_short_of_rounding_errors_on_data_without_noise(each_form, dtype):
    result = nearly_ridge(X[:, 0] + X[:, 1], 1.0, dtype)
    assert result.converged
    assert_allclose(result.solution.x, [1, 1, 0, 0, 0], atol=2e-3)


def test_each_member_of_a_batch_reaches_as_far_as_it_does_alone():
    ratios = np.array([1.0, 1e-3, 1e-7])
    batch = jax.jit(jax.vmap(partial(nearly_ridge, y)))(ratios)
    alone = [nearly_ridge(y, ratio) for ratio in ratios]
    assert batch.converged.all() and (np.diff(reach(batch)) < 0).all()
    assert_allclose(batch.strengths, [result.strengths for result in alone], 1e-9)
    assert_allclose(batch.mean_scores, [result.mean_scores for result in alone], 1e-4)


def test_the_grid_reaches_the_small_columns_of_unscaled_data():
    loss = losses.Logistic(*load_breast_cancer(return_X_y=True), fit_intercept=True)
    result = jp.cross_validate(loss, L1(1.0), num_strengths=30)
    wide = jp.cross_validate(loss, L1(1.0), num_strengths=30, min_ratio=1e-7)
    means, errors = np.asarray(wide.mean_scores), np.asarray(wide.standard_errors)
    assert result.converged and reach(result) < 2e-5
    assert result.mean_scores.min() < (means + errors)[means.argmin()]


def test_derivatives_follow_a_grid_that_has_reached_on():
    def outcome(k):
        result = nearly_ridge(y + k * X[:, 1], num_strengths=5, folds=2, tol=1e-13)
        return result.mean_scores[2] + result.strengths[2] + result.standard_errors[2]

    assert reach(nearly_ridge(y, num_strengths=5, folds=2)) < 2e-5
    assert_allclose(
        jax.grad(outcome)(0.5), (outcome(0.5001) - outcome(0.4999)) / 2e-4, 1e-5, equal_nan=False
    )
