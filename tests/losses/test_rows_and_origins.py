"""Data far from zero keeps its digits, and rows of weight zero have no effect."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxprox as jp
from jaxprox import losses
from jaxprox.penalties import L1
from tests.closeness import assert_allclose
from tests.reference import LOSSES, build, each_container, sample

KINDS = [*LOSSES, "Cox"]
t = np.arange(60.0)


def drawn(kind):
    X, y = sample(60, 3, kind="Squared" if kind == "Multinomial" else kind)
    return X, np.digitize(y, [-0.5, 0.5]) if kind == "Multinomial" else y


@pytest.fixture
def single():
    with jax.enable_x64(False):
        yield


@pytest.mark.usefixtures("single", "each_form")
def test_a_far_target_or_column_keeps_its_slope():
    for X, y, intercept in [
        (t, 1e8 + t, 1e8),
        (1.7e9 + t, t, -1.7e9),
        (17 * 10**17 + np.arange(60), t, -1.7e18),
        (t, 10**9 + np.arange(60), 1e9),
    ]:
        loss = losses.Squared(X[:, None], y, fit_intercept=True)
        x = jp.minimize(loss).x
        assert_allclose(x, [1.0], 1e-5)
        assert_allclose(pickle.loads(pickle.dumps(loss)).intercept(x), intercept, 1e-5)
    loss = losses.Squared(t[:, None], 1e8 + 2 * t, offset=1e8 + t)
    assert_allclose(jp.minimize(loss).x, [1.0], 1e-5)


@pytest.mark.parametrize("kind", KINDS)
@each_container
@pytest.mark.usefixtures("single")
@pytest.mark.sampled(2)
def test_far_columns_and_offsets_only_move_the_intercept(kind, container):
    (X, y), means = drawn(kind), np.array([1.7e9, 0, -3e7])
    offset = np.cos(t)
    near = build(kind, container(X), y, fit_intercept=True, offset=offset)
    far = build(kind, container(X + means), y, fit_intercept=True, offset=offset + 1e8)
    fit, expected = (jp.minimize(loss, L1(0.02), tol=1e-6) for loss in (far, near))
    assert_allclose(fit.value, expected.value, 1e-5)
    assert_allclose(far(expected.x), near(expected.x), 1e-5)
    moved = np.asarray(near.intercept(fit.x), float) - means @ np.asarray(fit.x, float) - 1e8
    moved = {"Cox": 0, "Multinomial": moved - moved.mean()}.get(kind, moved)
    assert_allclose(far.intercept(fit.x), moved, 1e-5)


def test_ordinary_data_is_neither_copied_nor_compiled_anew(compilations):
    X, y = sample(60, 3)
    held = jnp.asarray(np.c_[X[:, :2], np.ones(60)])
    loss = losses.Squared(held, y, fit_intercept=True)
    assert jax.tree.leaves(loss.X)[0] is held
    jp.minimize(loss, L1(0.1))
    compilations.clear()
    jp.minimize(losses.Squared(X + 1e9, y, fit_intercept=True), L1(0.1))
    assert not compilations


@pytest.mark.parametrize("wrap", [np.asarray, jnp.asarray, scipy.sparse.csr_array, "traced"])
def test_padding_does_not_hide_that_a_column_is_far(wrap, each_form):
    X, y = np.pad(1.7e9 + t, (2, 2))[:, None], np.pad(2 * t, (2, 2))

    def slope(X, weights):
        loss = losses.Squared(X, y, sample_weight=weights, fit_intercept=True)
        return jp.minimize(loss, L1(0.01)).x

    weights = np.pad(np.ones(60), (2, 2))
    found = jax.jit(slope)(X, weights) if wrap == "traced" else slope(wrap(X), weights)
    assert_allclose(found, [2 - 0.01 / t.var()], 1e-6)


def test_an_estimator_fits_a_far_column(each_form):
    fit = pytest.importorskip("jaxprox.sklearn").Lasso(0.01).fit((1.7e9 + t)[:, None], 2 * t)
    assert_allclose(fit.coef_, [2 - 0.01 / t.var()], 1e-6)
    assert_allclose(fit.predict((1.7e9 + t)[:, None]), 2 * t, atol=2e-3)


def spoiled(kind, junk):
    """X, y, weights and an offset, of which every tenth row holds `junk` and has no weight."""
    (X, y), ignored = drawn(kind), t % 10 == 0
    y, offset = y.astype(float), np.cos(t) / 4
    if junk is not None:
        X[ignored], y[ignored], offset[ignored] = junk * np.cos(X[ignored]), junk, -junk
    return X, y, np.where(ignored, 0, 1 + t / 60), offset


def outcome(kind, X, y, weights, offset):
    options = {"num_classes": 3} if kind == "Multinomial" else {}
    loss = build(kind, X, y, sample_weight=weights, fit_intercept=True, offset=offset, **options)
    fit = jp.minimize(loss, L1(0.02), tol=1e-10)
    return fit.converged, fit.value, fit.x, loss(fit.x), loss.intercept(fit.x)


JUNK = [0.0, -7.0, 1e9, -1e70, 1e300, np.inf, np.nan]


@pytest.mark.parametrize("kind", KINDS)
@each_container
@pytest.mark.sampled(5)
def test_rows_of_weight_zero_may_hold_anything(kind, container, each_form):
    X, *rows = spoiled(kind, None)
    expected = outcome(kind, container(X), *rows)
    assert expected[0]
    for junk in JUNK:
        X, *rows = spoiled(kind, junk)
        for found, right in zip(outcome(kind, container(X), *rows), expected, strict=True):
            assert_allclose(found, right, 1e-6, 1e-6, err_msg=f"with {junk}")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.sampled(5)
def test_traced_rows_of_weight_zero_spoil_no_fit_and_no_derivative(kind, each_form):
    @jax.jit
    @jax.value_and_grad
    def size(factor, X, *rows):
        _, value, x, again, intercept = outcome(kind, factor * X, *rows)
        return value + again + jnp.sum(x**2) + jnp.sum(intercept**2)

    expected = size(1.0, *spoiled(kind, None))
    assert np.isfinite(expected).all()
    for junk in JUNK[:4]:
        assert_allclose(size(1.0, *spoiled(kind, junk)), expected, 1e-4, err_msg=f"with {junk}")
    rows = spoiled(kind, np.nan)[1:]
    assert_allclose(size(1.0, spoiled(kind, 1e200)[0], *rows), expected, 1e-4)


def test_the_derivative_in_a_weight_of_zero_sees_its_row():
    X, y, weights, _ = spoiled("Poisson", None)
    value = jax.jit(lambda w: losses.Poisson(X, y, sample_weight=w, fit_intercept=True)(np.ones(3)))
    difference = (value(weights + 1e-7 * (t == 10)) - value(weights)) / 1e-7
    assert_allclose(jax.grad(value)(weights)[10], difference, 1e-4)


@pytest.mark.parametrize("split", [("y",), ("weights",), ("y", "weights")])
def test_sharded_rows_of_weight_zero_may_hold_any_target(split):
    (X, y, weights, _), mesh = spoiled("Squared", None), jax.make_mesh((2,), ("rows",))
    expected = losses.Squared(X, y, sample_weight=weights)(np.ones(3))
    rows = {"X": X, "y": np.where(weights > 0, y, np.nan), "weights": weights}
    rows |= {name: jp.linalg.shard_rows(rows[name], mesh) for name in ("X", *split)}

    def value(X, y, weights):
        return losses.Squared(X, y, sample_weight=weights)(np.ones(3))

    assert_allclose([value(**rows), jax.jit(value)(**rows)], expected)


@pytest.mark.parametrize("kind", KINDS)
def test_stand_ins_are_chosen_under_strict_promotion(kind):
    X, y, weights, offset = spoiled(kind, np.nan)
    X, options = np.float32(drawn(kind)[0]), {"Multinomial": {"num_classes": 3}}.get(kind, {})
    options |= {"delta": None} if kind == "Quantile" else {}

    def value(weights):
        rows = {"sample_weight": weights, "offset": offset}
        loss = build(kind, X, y, fit_intercept=True, **rows, **options)
        return jax.grad(loss)(np.ones(loss._shape, np.float32))

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        assert jax.eval_shape(value, weights).dtype == np.float32


def test_members_of_a_batch_may_count_rows_that_lie_far_apart(each_platform):
    X = np.r_[1.7e9 + t[:30], 1e-9 * t[:30]][:, None]

    def fitted(weights):
        loss = losses.Squared(X, t, sample_weight=weights, fit_intercept=True)
        return jp.minimize(loss, L1(1e-20))

    fits = jax.vmap(fitted)(1.0 * np.stack([t < 30, t >= 30]))
    right = np.isclose(fits.x[:, 0], [1, 1e9], 1e-4)
    assert (right | ~np.asarray(fits.converged)).all() and right.any()
