"""Paths and cross-validation, against scikit-learn and solo solves."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LassoCV, lasso_path
from sklearn.model_selection import KFold, TimeSeriesSplit

import jaxprox as jp
from jaxprox._driver._folds import Folds
from jaxprox.losses import Logistic, Multinomial, Squared
from jaxprox.penalties import L1
from tests.reference import (
    PROMISE,
    each_container,
    each_dtype,
    each_setting,
    each_solver,
    penalty_pair,
    sample,
)


@each_setting
def test_the_lasso_path(container, solver, dtype):
    X, y = sample(40, 140)
    loss = Squared(container(X.astype(dtype)), y)
    fits = jp.path(loss, L1(7.0), solver=solver, num_strengths=8, min_ratio=0.1)
    grid = abs(y @ X).max() / len(y) * np.geomspace(1, 0.1, 8)
    strengths, x, _ = lasso_path(X, y, alphas=grid, tol=1e-12, max_iter=10**5)
    optima = np.mean((X @ x - y[:, None]) ** 2, axis=0) / 2 + strengths * abs(x).sum(axis=0)
    assert fits.converged.all() and fits.x.dtype == dtype and not fits.x[0].any()
    assert_allclose(fits.strengths, strengths, rtol=1e-5)
    assert_allclose(fits.value, optima, rtol=PROMISE[dtype])


@pytest.mark.parametrize(
    "kind",
    ["WeightedL1", "NonnegativeL1", "ElasticNet", "GroupL2", "GroupLinf", "SparseGroup",
     "TreeNorm", "Nuclear", "SLOPE", "TotalVariation"],
)  # fmt: skip
@pytest.mark.slow
@pytest.mark.sampled(2)
def test_the_grid_starts_where_the_solution_vanishes(kind):
    X, y = sample(40, 8, kind="Logistic")
    y = np.c_[y, y[::-1]] if kind == "Nuclear" else y
    loss = Logistic(X, y, sample_weight=np.linspace(1, 3, 40), fit_intercept=True)
    penalty = penalty_pair(kind, cp.Variable((8, *y.shape[1:])), np.random.default_rng(0))[0]
    fits = jp.path(loss, penalty, num_strengths=2, min_ratio=0.999, tol=1e-12)
    penalised = fits.x[:, 2:] if kind == "WeightedL1" else fits.x
    if kind == "TotalVariation":
        penalised = np.diff(fits.x)[:, 1:]
    assert fits.converged.all() and not penalised[0].any() and penalised[1].any()


def test_a_callable_with_a_free_part():
    X, y = sample(30, 8)

    def loss(x, y):
        return jnp.mean((X @ x["w"] + x["b"] - y) ** 2) / 2

    x0, options = {"w": np.ones(8), "b": 0.0}, {"num_strengths": 5, "tol": 1e-10}
    fits = jp.path(loss, {"w": L1(1.0), "b": None}, x0=x0, args=(y + 5,), min_ratio=0.1, **options)
    linear = jp.path(Squared(X, y + 5, fit_intercept=True), L1(1.0), min_ratio=0.1, **options)
    assert fits.converged.all() and linear.x[-1].any()
    assert_allclose(fits.strengths, linear.strengths, rtol=1e-9)
    assert_allclose(fits.x["w"], linear.x, atol=1e-5)


def test_given_strengths_keep_their_order_under_vmap():
    X, y = sample(30, 8)
    strengths = np.array([0.1, 5.0, 0.0, 0.3, 0.1])
    fits = jax.vmap(lambda y: jp.path(Squared(X, y), L1(1.0), strengths))(np.array([y, -y]))
    solo = np.array([jp.minimize(Squared(X, y), L1(strength)).x for strength in strengths])
    assert fits.converged.all()
    assert_array_equal(fits.strengths[0], strengths)
    assert_allclose(fits.x, [solo, -solo], atol=1e-5)


def test_derivatives_follow_the_default_grid(each_form):
    def middle(k):
        loss = Squared([[1.0]], k * jnp.array([4.0]))
        fits = jp.path(loss, L1(1.0), num_strengths=3, min_ratio=0.25)
        return fits.x[1, 0]

    assert_allclose(jax.grad(middle)(1.0), 2, 1e-5)


@pytest.mark.parametrize(
    "kind",
    ["WeightedL1", "SparseGroup"]
    + [
        pytest.param(kind, marks=pytest.mark.slow)
        for kind in ("NonnegativeL1", "ElasticNet", "GroupL2", "GroupLinf", "TreeNorm", "Nuclear",
                     "SLOPE", "TotalVariation")
    ],
)  # fmt: skip
def test_the_derivatives_of_the_grid_match_finite_differences(kind):
    (X, y), rng = sample(40, 8, kind="Logistic"), np.random.default_rng(0)
    y = np.c_[y, y[::-1]] if kind == "Nuclear" else y
    penalty, change = (
        penalty_pair(kind, cp.Variable((8, *y.shape[1:])), rng)[0],
        sample(40, 8, 1)[0],
    )

    def outcome(t):
        loss = Logistic(X + t * change, y, fit_intercept=True)
        fits = jp.path(loss, penalty, num_strengths=2, min_ratio=0.5, tol=1e-13)
        return fits.strengths[0] + fits.value[1]

    both = jax.jit(jax.value_and_grad(outcome))
    assert_allclose(both(0.0)[1], (both(1e-4)[0] - both(-1e-4)[0]) / 2e-4, 1e-4, equal_nan=False)


@each_dtype
def test_a_predicted_start_never_spoils_a_certificate(dtype):
    X, y = sample(30, 140)
    loss, options = Squared(X.astype(dtype), y + 3, fit_intercept=True), {"max_iter": 10**6}
    for seed in range(5):  # uneven grids, with repeats and falls of any length
        strengths = np.random.default_rng(seed).choice(np.geomspace(3, 0.03, 60), 50)
        fits = jp.path(loss, L1(1.0), strengths)
        centred, order = (X - X.mean(axis=0), y - y.mean()), np.argsort(-strengths)
        best = lasso_path(*centred, alphas=strengths, tol=1e-12, **options)[1].T
        found, optima = (
            np.mean((x @ centred[0].T - centred[1]) ** 2, axis=1) / 2
            + strengths[order] * abs(x).sum(axis=1)
            for x in (np.asarray(fits.x, float)[order], best)
        )
        assert fits.converged.all() and np.all(found - optima <= fits.gap[order] + 1e-11)


@each_container
def test_cross_validation_agrees_with_scikit_learn(container):
    X, y = sample(60, 20)
    weights, splitter = np.linspace(1, 2, 60), KFold(4, shuffle=True, random_state=0)
    peer = LassoCV(alphas=20, cv=splitter, tol=1e-12).fit(X, y + 3, sample_weight=weights)
    loss = Squared(container(X), y + 3, sample_weight=weights, fit_intercept=True)
    result = jp.cross_validate(loss, L1(1.0), folds=splitter, num_strengths=20, tol=1e-10)
    assert result.converged
    assert_allclose(result.strengths, peer.alphas_)
    assert_allclose(2 * result.scores, peer.mse_path_.T, rtol=1e-6)
    assert_allclose(result.best_strength, peer.alpha_)
    assert_allclose(result.solution.x, peer.coef_, atol=1e-6)
    shares = [weights[test].sum() for _, test in splitter.split(X)]
    means = np.average(peer.mse_path_, axis=1, weights=shares)
    errors = np.sqrt(np.cov(peer.mse_path_, aweights=shares, ddof=0).diagonal() / 3)
    assert_allclose(
        2 * np.array([result.mean_scores, result.standard_errors]), [means, errors], 1e-5
    )
    chosen = np.argmax(means <= (means + errors)[means.argmin()])
    assert chosen < means.argmin()
    assert_allclose(result.one_se_strength, peer.alphas_[chosen])
    assert_array_equal(result.one_se_solution.x, result.path.x[chosen])


@each_solver
def test_cross_validation_under_jit_in_float32(solver):
    X, y = sample(240, 10, kind="Logistic")

    @jax.jit
    def choose(X, y):
        loss = Logistic(X, y, fit_intercept=True)
        return jp.cross_validate(loss, L1(1.0), [1.0, 0.03], folds=3, solver=solver)

    result = choose(X.astype(np.float32), y)
    assert result.converged and result.scores.dtype == np.float32
    assert_allclose(result.scores[:, 0], np.log(2), rtol=1e-5)  # the folds are balanced
    assert_allclose(result.best_strength, 0.03)


def test_folds_are_stratified_and_follow_the_key():
    classes = np.repeat([0, 1, 2], [5, 10, 38])
    loss = Multinomial(np.ones((53, 1)), classes)
    folds, other = (Folds.of(5, loss, key) for key in (None, jax.random.key(1)))
    assert_array_equal(folds.held_out.sum(axis=0), 1)
    assert np.ptp(folds.held_out @ np.eye(3)[classes], axis=0).tolist() == [0, 0, 1]
    assert np.any(folds.held_out != other.held_out)


@pytest.mark.filterwarnings("error::DeprecationWarning")
def test_the_forms_of_folds():
    loss = Squared(np.ones((4, 1)), np.arange(4))
    labelled = Folds.of([7, -1, 2, 7], loss, None)
    paired = Folds.of(iter([([0, 1, 3], [2]), ([False, True, True, False], [3, 0])]), loss, None)
    assert_array_equal(jax.tree.leaves(labelled), jax.tree.leaves(paired))
    numbered = jax.tree.leaves(Folds.of([1, 0, 0, 1], loss, None))
    names = ["south", "north", "north", "south"]
    for labels in (names, np.array(names), pd.Series(names), pd.Categorical(names), [7.0, 2, 2, 7]):
        assert_array_equal(jax.tree.leaves(Folds.of(labels, loss, None)), numbered)
    for missing in (None, np.nan, pd.NA):
        with pytest.raises(ValueError, match=r"lacks a label.* row 2"):
            Folds.of(["a", "b", missing, "a"], loss, None)
    assert_array_equal(Folds.of(TimeSeriesSplit(2), loss, None).training.sum(axis=1), [2, 3])


LOSS = Squared(*sample(6, 3))
RARE = Logistic(np.eye(6), [1, 0, 0, 0, 0, 0], fit_intercept=True)
MISTAKES = {
    "no strength to vary": lambda: jp.path(LOSS, jp.penalties.Box(0, 1)),
    "no default grid": lambda: jp.path(
        LOSS, jp.penalties.SquaredL2(1.0) + jp.penalties.SquaredL2(2.0)
    ),
    "strengths must be finite and at least 0": lambda: jp.path(LOSS, L1(1.0), [1.0, -1.0]),
    "strengths must be a vector": lambda: jp.path(LOSS, L1(1.0), 10),
    "min_ratio": lambda: jp.path(LOSS, L1(1.0), min_ratio=2),
    "X holds NaN": lambda: jp.path(Squared(np.full((6, 3), np.nan), np.ones(6)), L1(1.0)),
    "between 2 and the 6 rows": lambda: jp.cross_validate(LOSS, L1(1.0), folds=7),
    "each of the 6 rows": lambda: jp.cross_validate(LOSS, L1(1.0), folds=[0, 1]),
    "an integer or a string": lambda: jp.cross_validate(LOSS, L1(1.0), folds=np.arange(6) / 4),
    "row numbers from 0 to 5": lambda: jp.cross_validate(LOSS, L1(1.0), folds=[([0], [6])]),
    "training rows of fold .*only one class": lambda: jp.cross_validate(RARE, L1(1.0), folds=2),
    "one of jaxprox.losses": lambda: jp.cross_validate(jnp.sum, L1(1.0), x0=np.ones(2)),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_name_their_cause(message):
    with pytest.raises((ValueError, TypeError), match=message):
        MISTAKES[message]()


def test_an_unfinished_path_warns():
    with pytest.warns(jp.ConvergenceWarning, match="99 of 100 solves"):
        jp.path(LOSS, L1(1.0), max_steps=0)
