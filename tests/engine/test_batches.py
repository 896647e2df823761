"""A `vmap` or a path as one call of the engine, whose members share their work."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.special
from numpy.testing import assert_allclose, assert_array_equal

import jaxprox as jp
from jaxprox.losses import Logistic, Squared
from jaxprox.penalties import L1, MCP, Bounded, ElasticNet, GroupL2
from tests.reference import each_container, lasso_optimum, sample

pytestmark = pytest.mark.usefixtures("engine")


def test_a_nested_grid_is_one_call():
    X, y = sample(30, 12)
    targets, strengths = np.stack([y, -2 * y, y**2]), np.array([0.05, 0.3, 0.01, 0.1])

    def value(y, strength):
        return jp.minimize(Squared(X, y, fit_intercept=True), L1(strength)).value

    grid = jax.jit(jax.vmap(jax.vmap(value, (0, None)), (None, 0)))
    text = grid.lower(targets, strengths).as_text()
    assert text.count("custom_call @jaxprox_solve(") == 1 and "stablehlo.while" not in text
    expected = [[lasso_optimum(X, y, s, True) for y in targets] for s in strengths]
    assert_allclose(grid(targets, strengths), expected, rtol=1e-6)


def test_strengths_warm_start_each_other_in_any_order():
    X, y = sample(60, 400, kind="Logistic")
    fit = jax.jit(lambda strength: jp.minimize(Logistic(X, y), L1(strength)))
    strengths, order = np.geomspace(0.2, 0.002, 30), np.random.default_rng(0).permutation(30)
    ordered, shuffled = (jax.vmap(fit)(grid) for grid in (strengths, strengths[order]))
    assert_array_equal(shuffled.x, ordered.x[order])
    solo = [fit(strength) for strength in strengths]
    assert_allclose(ordered.value, [one.value for one in solo], rtol=1e-6)
    assert ordered.num_steps.sum() < 0.6 * sum(one.num_steps for one in solo)


def test_a_concave_penalty_gets_no_warm_start():
    X, y = sample(30, 60)
    fit = jax.jit(lambda strength: jp.minimize(Squared(X, y), MCP(strength)).x)
    strengths = np.geomspace(0.5, 0.05, 6)
    batch = jax.vmap(fit)(strengths)
    assert np.isfinite(batch).all() and batch[-1].any()
    assert_array_equal(batch, [fit(strength) for strength in strengths])


@each_container
def test_members_that_share_passes_keep_their_own_results(container):
    rng = np.random.default_rng(0)
    X = container(sample(300, 400)[0])
    targets, counts = rng.random((40, 300)).round(), rng.poisson(1, (40, 300)).astype(float)
    strengths = rng.uniform(0.02, 0.06, 40)
    targets[3, 0], counts[17, 5], strengths[30] = np.nan, -1, np.nan

    @jax.jit
    def fit(y, counts, strength):
        return jp.minimize(Logistic(X, y, sample_weight=counts, fit_intercept=True), L1(strength))

    batch = jax.vmap(fit)(targets, counts, strengths)
    solo = jax.tree.map(lambda *fields: np.array(fields), *map(fit, targets, counts, strengths))
    assert np.flatnonzero(~batch.converged).tolist() == [3, 17, 30]
    assert_array_equal(batch.status, solo.status)
    assert_allclose(batch.value, solo.value, rtol=1e-6)


def test_a_bad_strength_does_not_break_the_chain_of_warm_starts():
    X, y = sample(30, 12)
    strengths = np.array([0.3, np.nan, 0.1, -1, np.inf, 0.1, 0.02])
    batch = jax.vmap(lambda strength: jp.minimize(Squared(X, y), L1(strength)))(strengths)
    good = np.array([0, 2, 5, 6])
    assert_array_equal(np.flatnonzero(batch.converged), good)
    assert_allclose(batch.value[good], [lasso_optimum(X, y, s) for s in strengths[good]], rtol=1e-6)


def test_an_empty_batch():
    X, y = sample(30, 12)
    assert jax.vmap(lambda s: jp.minimize(Squared(X, y), L1(s)).x)(np.zeros(0)).shape == (0, 12)


@pytest.mark.parametrize("groups", [None, np.arange(12) // 3], ids=["l1", "groups"])
def test_the_gradient_of_a_batch(groups):
    X, y = sample(40, 12, kind="Logistic")
    strengths, step = np.array([0.02, 0.08, 0.04]), 1e-6

    @jax.vmap
    def score(strength):
        penalty = L1(strength) if groups is None else GroupL2(strength, groups)
        fit = jp.minimize(Logistic(X, y, fit_intercept=True), penalty, tol=1e-15)
        return jnp.sum((fit.x - 1) ** 2)

    gradient = jax.jit(jax.grad(lambda strengths: score(strengths).sum()))
    expected = (score(strengths + step) - score(strengths - step)) / (2 * step)
    assert np.all(abs(expected) > 0)
    assert_allclose(gradient(strengths), expected, rtol=1e-4)
    calls = re.findall(r"custom_call @jaxprox_(solve\w*)", gradient.lower(strengths).as_text())
    assert sorted(calls) == ["solve", "solve_on_face"]


@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csc_array])
@pytest.mark.parametrize("kind", [Squared, Logistic])
@pytest.mark.parametrize(
    "make",
    [
        L1,
        lambda strength: ElasticNet(strength, 0.5),
        lambda strength: GroupL2(strength, np.arange(3000) % 750),
        lambda strength: Bounded(L1(strength), 0.0, 0.3),
    ],
    ids=["l1", "elastic net", "groups", "bounds"],
)
def test_screening_along_a_path_drops_no_coordinate(make, kind, container):
    X, y = sample(50, 3000, kind=kind.__name__)
    fits = jp.path(kind(container(X), y), make(1.0), num_strengths=40, min_ratio=0.05, tol=1e-12)
    assert fits.converged.all()
    for x, strength in zip(np.asarray(fits.x)[::3], fits.strengths[::3], strict=True):
        slopes = X @ x - y if kind is Squared else scipy.special.expit(X @ x) - (y > 0)
        assert_allclose(make(strength).prox(x - slopes @ X / 50, 1.0), x, atol=1e-5)


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("kind", ["Squared", "Logistic", "Poisson", "Gamma", "Multinomial", "Cox"])
def test_the_engine_refuses_the_traced_rows_that_a_plain_call_refuses(kind, intercept, engine):
    rng = np.random.default_rng(0)
    X, times = rng.normal(size=(4, 2)), np.arange(1.0, 5)
    Y = rng.choice([1, 0, -1, 0.5, np.nan, np.inf], (200, 4), p=[0.55, 0.25, 0.1, 0.06, 0.02, 0.02])
    W = rng.choice([1, 0, -1, np.inf], (200, 4), p=[0.9, 0.06, 0.02, 0.02])
    Y, W[0] = np.stack([Y, np.where(Y == 0.5, 0.4, 1 - Y)], -1) if kind == "Multinomial" else Y, 0

    def loss_of(y, weights):
        if kind == "Cox":
            return jp.losses.Cox(X, times, y, sample_weight=weights)
        return getattr(jp.losses, kind)(X, y, sample_weight=weights, fit_intercept=intercept)

    def is_refused(y, weights):
        try:
            loss_of(y, weights)
        except ValueError:
            return True
        return False

    status = jax.vmap(lambda *rows: jp.minimize(loss_of(*rows), jp.penalties.L1(0.1)).status)(Y, W)
    refused = list(map(is_refused, Y, W))
    assert 0 < sum(refused) < 200 and (status == jp.Status.INVALID_INPUT).tolist() == refused
