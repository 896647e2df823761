"""The engine's solves with penalties that are not separable."""

import warnings

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import jaxprox as jp
from jaxprox import penalties
from tests.reference import PROMISE, each_dtype, mean_loss, penalty_pair, sample, solve, subtrees

NORMS = ["TreeNorm", "SLOPE", "TotalVariation", "GroupLinf"]
SETS = ["L1Ball", "L2Ball", "Simplex"]
N, P = 30, 14


def planted(kind, seed):
    """Least squares built around its solution `prox(u)`, so that the optimum is known exactly.

    The columns have units up to 1e±3, and may be repeated or empty. A weight may be 0 or infinite.
    """
    rng = np.random.default_rng(seed)
    weights = rng.choice(
        [0, 0.5, 1, np.inf], P, p=[0.15, 0.4, 0.4, 0.05] if seed % 2 else [0, 0.5, 0.5, 0]
    )
    penalty = {
        "TreeNorm": lambda: penalties.TreeNorm(0.3, rng.integers(-1, np.arange(P)), weights),
        "SLOPE": lambda: penalties.SLOPE(0.7, -np.sort(-np.minimum(weights, 2))),
        "TotalVariation": lambda: penalties.TotalVariation(0.7, weights[1:]),
        "GroupLinf": lambda: penalties.GroupLinf(1.0, np.arange(P) // 3, weights[:5]),
        "L1Ball": lambda: penalties.L1Ball(3.0),
        "L2Ball": lambda: penalties.L2Ball(2.0),
        "Simplex": lambda: penalties.Simplex(3.0),
    }[kind]()
    u = rng.normal(size=P)
    x = np.asarray(jax.jit(type(penalty).prox)(penalty, u))
    X = rng.normal(size=(N, P)) + 10 ** rng.uniform(-1, 1) * rng.normal(size=(N, 1))
    X = (X * 10 ** (rng.uniform(0, 3) * rng.uniform(-1, 1, P))).astype(np.float32).astype(float)
    # The residual makes the gradient `x − u`, which the subgradient `u − x` cancels.
    residual = np.linalg.lstsq((X / abs(X).max(0)).T, N * (u - x) / abs(X).max(0))[0]
    return X, X @ x + residual, penalty, x


@each_dtype
@pytest.mark.parametrize("kind", NORMS + SETS)
def test_no_false_promise_whatever_the_units(kind, dtype, engine):
    converged, value_of = 0, jax.jit(lambda penalty, x: penalty(x))
    for seed in range(60):
        X, y, penalty, best = planted(kind, seed)
        y = y.astype(dtype)
        data = scipy.sparse.csc_array(X.astype(dtype)) if seed % 3 else X.astype(dtype)
        with warnings.catch_warnings(action="ignore"):
            fit = jp.minimize(jp.losses.Squared(data, y), penalty)
        reached, optimum = (
            np.mean((X @ np.asarray(x, float) - y) ** 2) / 2 + float(value_of(penalty, x))
            for x in (fit.x, best)
        )
        assert np.isfinite(reached) and fit.gap >= reached - optimum * (1 + 1e-12), seed
        assert not fit.converged or reached <= optimum * (1 + PROMISE[dtype]), seed
        converged += bool(fit.converged)
    assert converged >= (60 if dtype == np.float64 else 57)


@pytest.mark.parametrize("kind", NORMS)
def test_a_strength_of_zero_gives_least_squares(kind, engine):
    (X, y), rng = sample(40, P), np.random.default_rng(0)
    X = X * 10 ** rng.uniform(-3, 3, P)
    fit = jp.minimize(jp.losses.Squared(X, y), penalty_pair(kind, cp.Variable(P), rng, 0.0)[0])
    assert fit.converged
    assert_allclose(fit.value, np.linalg.lstsq(X, y)[1][0] / 80, rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-50, 1e50])
@pytest.mark.parametrize("kind", NORMS)
def test_a_common_unit_of_the_columns_does_not_matter(kind, unit, engine):
    (X, y), v = sample(30, 60), cp.Variable(60)
    penalty, term, _ = penalty_pair(kind, v, np.random.default_rng(0), 0.05)
    optimum = solve(mean_loss("Huber", X @ v + cp.Variable(), y) + term)
    loss = jp.losses.Huber(unit * X, y, fit_intercept=True)
    fit = jp.minimize(loss, penalty._with_strength(unit * penalty.strength))
    assert fit.converged
    assert_allclose(fit.value, optimum, rtol=1e-6)


@pytest.mark.parametrize("kind", NORMS)
def test_a_default_path_starts_at_lambda_max_and_is_optimal_throughout(kind, engine):
    (X, y), v = sample(30, 40), cp.Variable(40)
    penalty, term, _ = penalty_pair(kind, v, np.random.default_rng(0), 1.0)
    loss = jp.losses.Logistic(X, y > np.median(y), fit_intercept=True)
    fits = jp.path(loss, penalty, num_strengths=12)
    assert penalty(fits.x[0]) < 1e-9
    assert penalty(jp.path(loss, penalty, 0.99 * fits.strengths[:1]).x[0]) > 1e-4
    smooth = mean_loss("Logistic", X @ v + cp.Variable(), y > np.median(y))
    for k in (3, 11):
        optimum = solve(smooth + float(fits.strengths[k] / penalty.strength) * term)
        assert_allclose(fits.value[k], optimum, rtol=1e-6)


def test_cross_validation_scores_the_fits_to_the_training_rows(engine):
    X, y = sample(40, 20)
    penalty, folds = penalties.SLOPE(1.0, np.linspace(2, 1, 20)), np.arange(40) % 2
    result = jp.cross_validate(
        jp.losses.Squared(X, y), penalty, [0.2, 0.02], folds=folds, tol=1e-10
    )
    v = cp.Variable(20)
    solve(mean_loss("Squared", X[1::2] @ v, y[1::2]) + 0.2 * cp.dotsort(cp.abs(v), penalty.weights))
    assert_allclose(result.scores[0, 0], np.mean((X[::2] @ v.value - y[::2]) ** 2) / 2, rtol=1e-4)


def test_a_batch_of_trees_and_radii(engine):
    (X, y), rng, v = sample(30, 20), np.random.default_rng(0), cp.Variable(20)
    loss, forests = jp.losses.Squared(X, y), rng.integers(-1, np.arange(20), (3, 20))
    forests[2, 0] = 0  # a cycle
    fits = jax.vmap(lambda parents: jp.minimize(loss, penalties.TreeNorm(0.1, parents)))(forests)
    assert fits.status.tolist() == [0, 0, jp.Status.INVALID_INPUT]
    for value, parents in zip(fits.value[:2], forests, strict=False):
        norms = sum(cp.norm(v[part]) for part in subtrees(parents))
        assert_allclose(value, solve(mean_loss("Squared", X @ v, y) + 0.1 * norms), rtol=1e-6)
    radii = np.array([0, 0.5, 1e3])
    fits = jax.vmap(lambda radius: jp.minimize(loss, penalties.L1Ball(radius)))(radii)
    optima = [solve(mean_loss("Squared", X @ v, y), [cp.norm1(v) <= radius]) for radius in radii]
    assert fits.converged.all()
    assert_allclose(fits.value, optima, rtol=1e-6)


def test_separation_by_a_free_node_is_found(engine):
    X, _ = sample(30, 4)
    penalty = penalties.TreeNorm(0.1, [-1, 0, 0, 1], [0.0, 1, 1, 1])
    with pytest.warns(jp.ConvergenceWarning, match="no minimum"):
        jp.minimize(jp.losses.Logistic(X, X[:, 0] > 0), penalty)
