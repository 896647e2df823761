"""The methods that the engine turns to only for large problems, or for many of them."""

import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit, logsumexp, softmax
from sklearn.linear_model import ElasticNet

import jaxprox as jp
from jaxprox import penalties
from tests.reference import PROMISE, build, each_dtype, targets


def rows_and_gradients(kind, z, y):
    if kind == "Multinomial":
        hot = np.eye(z.shape[1])[y]
        return logsumexp(z, 1) - (z * hot).sum(1), softmax(z, 1) - hot
    if kind == "Logistic":
        return np.logaddexp(0, z) - (y > 0) * z, expit(z) - (y > 0)
    if kind == "Poisson":
        return np.exp(z) - y * z, np.exp(z) - y
    slopes = np.clip(z - y, -1, 1) if kind == "Huber" else z - y
    return slopes * (z - y - slopes / 2), slopes


@pytest.mark.parametrize(
    ("kind", "shape", "outputs", "density", "container", "intercept", "dtype"),
    [
        ("Logistic", (301, 2005), (), 1, np.asarray, True, np.float64),
        ("Logistic", (500, 3000), (), 0.02, scipy.sparse.csr_array, False, np.float32),
        ("Logistic", (200, 501), (6,), 1, np.asarray, True, np.float32),
        ("Multinomial", (3000, 100), (23,), 0.2, np.asarray, True, np.float64),
        ("Multinomial", (203, 300), (14,), 1, np.asarray, False, np.float64),
        ("Multinomial", (400, 2000), (3,), 0.02, scipy.sparse.csr_array, True, np.float32),
        ("Poisson", (300, 2000), (), 0.05, np.asarray, True, np.float64),
        ("Huber", (300, 2000), (), 1, np.asarray, True, np.float64),
        ("Squared", (100, 1000), (10,), 1, np.asarray, True, np.float64),
    ],
)
def test_dense_solutions_against_lbfgs(
    kind, shape, outputs, density, container, intercept, dtype, engine
):
    rng, (n, p) = np.random.default_rng(0), shape
    X = (rng.normal(0.3, size=shape) * (rng.random(shape) < density)).astype(np.float32)
    y = targets(kind, X[:, :20] @ rng.normal(0, 0.3, (20, *outputs)), rng)
    y = y.astype(np.float32) if y.dtype == float else y
    weights, ridges = rng.integers(0, 3, n) + 0.0, 0.02 * rng.choice([1, 2], p)
    compact = scipy.sparse.csr_array(X.astype(float)) if density < 1 else X.astype(float)

    def objective(flat):
        x, b = np.split(flat.reshape(p + 1, *outputs), [p])
        rows, slopes = rows_and_gradients(kind, compact @ x + intercept * b, y)
        slopes, ridge = (slopes.T * weights / weights.sum()).T, (x.T * ridges).T
        gradient = np.concatenate([compact.T @ slopes + ridge, intercept * slopes.sum(0)[None]])
        return np.sum(weights @ rows) / weights.sum() + np.sum(ridge * x) / 2, gradient.ravel()

    start, options = np.zeros((p + 1, *outputs)).ravel(), {"ftol": 1e-13, "gtol": 1e-9}
    optimum = minimize(objective, start, jac=True, method="L-BFGS-B", options=options).fun
    loss = build(
        kind, container(X.astype(dtype)), y, sample_weight=weights, fit_intercept=intercept
    )
    penalty = penalties.SquaredL2(1.0, ridges)
    fit, allowed = jp.minimize(loss, penalty), PROMISE[dtype] * max(abs(optimum), 1)
    assert fit.converged and abs(fit.value - optimum) <= allowed
    found = np.concatenate([fit.x, np.asarray(loss.intercept(fit.x))[None]]).ravel().astype(float)
    assert objective(found)[0] - optimum <= min(allowed, fit.gap)
    with pytest.warns(jp.ConvergenceWarning):
        early = jp.minimize(loss, penalty, 0.5 * fit.x, max_steps=1, tol=0.0)
    assert early.gap >= early.value - optimum


@pytest.mark.parametrize(("strength", "ratio"), [(0.05, 0.02), (0.003, 0.3)])
def test_a_dense_elastic_net_meets_its_optimality_conditions(strength, ratio, engine):
    rng = np.random.default_rng(0)
    X = rng.normal(0.3, size=(300, 500))
    y = targets("Multinomial", X[:, :20] @ rng.normal(0, 0.3, (20, 5)), rng)
    loss = jp.losses.Multinomial(X, y, fit_intercept=True)
    penalty = penalties.ElasticNet(strength, ratio)
    tight = jp.minimize(loss, penalty, tol=1e-14)
    x = np.asarray(tight.x)
    slopes = rows_and_gradients("Multinomial", X @ x + loss.intercept(x), y)[1]
    gradient = X.T @ slopes / 300 + strength * (1 - ratio) * x
    assert 0.15 < (x != 0).mean() < 1 and (abs(gradient[x == 0]) <= strength * ratio).all()
    assert_allclose(gradient[x != 0], -strength * ratio * np.sign(x[x != 0]), atol=1e-7)
    fit = jp.minimize(loss, penalty)
    assert 0 <= fit.value - tight.value <= fit.gap <= 1e-6 * tight.value


def test_a_ridge_path_hands_over_to_exact_steps_and_to_no_penalty(engine):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(900, 600)) @ (np.eye(600) + 0.99 * np.eye(600, k=1))
    y, strengths = X[:, 0] + rng.normal(size=900), [10, 1e-2, 1e-7, 0]
    fits = jp.path(jp.losses.Squared(X, y), penalties.SquaredL2(1.0), strengths)
    for strength, value in zip(strengths, fits.value, strict=True):
        x = np.linalg.solve(X.T @ X / 900 + strength * np.eye(600), X.T @ y / 900)
        assert_allclose(value, np.mean((X @ x - y) ** 2) / 2 + strength * x @ x / 2, rtol=1e-6)


@pytest.mark.parametrize("density", [0.05, 1])
@pytest.mark.parametrize("penalty", [penalties.SquaredL2(0.1), penalties.L1(0.02)])
def test_a_traced_column_with_a_huge_mean_keeps_its_digits(penalty, density, engine):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 2000)) * (rng.random((100, 2000)) < density)
    X[:, 0] = rng.integers(-3, 4, 100)
    y = X[:, 0] + rng.normal(size=100)
    fit = jax.jit(lambda X: jp.minimize(jp.losses.Squared(X, y, fit_intercept=True), penalty))
    plain, shifted = fit(X), fit(X + 1e13 * (np.arange(2000) == 0))
    assert shifted.converged
    assert_allclose(shifted.value, plain.value, rtol=1e-6)


@each_dtype
@pytest.mark.parametrize(
    ("ratio", "positive", "intercept", "strength"),
    [
        (1, False, False, 0.03),
        (1, True, True, 0.01),
        (0.5, False, True, 0.05),
        (0.2, False, False, 1e-3),
    ],
)
def test_sparse_codes_against_scikit_learn(ratio, positive, intercept, strength, dtype, engine):
    rng = np.random.default_rng(0)
    X = (rng.normal(size=(20, 90)) + rng.normal(size=(20, 1))).astype(dtype)
    X[:, 1], X[:, 2] = X[:, 0], 0
    Y, weights = rng.normal(1, size=(60, 20)).astype(dtype), rng.integers(1, 4, 20)
    Y[7], Y[9, 3] = 0, np.nan
    penalty = penalties.ElasticNet(strength, ratio)
    penalty = penalties.Bounded(penalty, 0.0) if positive else penalty

    def code(y):
        return jp.minimize(
            jp.losses.Squared(X, y, sample_weight=weights, fit_intercept=intercept), penalty
        )

    fits = jax.vmap(code)(Y)
    assert fits.status.tolist() == [0] * 9 + [jp.Status.INVALID_INPUT] + [0] * 50
    peer = ElasticNet(
        strength,
        l1_ratio=ratio,
        fit_intercept=intercept,
        positive=positive,
        tol=1e-7,
        max_iter=10**6,
    )

    def objective(x, y):
        r = y - X.astype(float) @ x
        r -= intercept * np.average(r, weights=weights)
        of_penalty = ratio * abs(x).sum() + (1 - ratio) * x @ x / 2
        return np.average(r * r, weights=weights) / 2 + strength * of_penalty

    for k in range(0, 60, 12):
        optimum = objective(peer.fit(X.astype(float), Y[k].astype(float), weights).coef_, Y[k])
        reached = objective(np.asarray(fits.x[k], float), Y[k])
        assert reached - optimum <= fits.gap[k] <= PROMISE[dtype] * optimum
        assert_allclose(fits.value[k], reached, rtol=1e-6)
