import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from jaxprox import losses
from jaxprox.losses._linear import _on_engine
from tests.closeness import assert_allclose
from tests.reference import LOSSES, build, hessian_at, mean_loss, solve, targets


def example(kind, **options):
    rng = np.random.default_rng(0)
    X, weights = rng.normal(1, size=(30, 4)), rng.random(30) * (np.arange(30) > 2)
    x = rng.normal(size=(4, 3) if kind == "Multinomial" else 4) / 2
    y = targets(kind, (X - 1) @ x, rng)
    return build(kind, X, y, sample_weight=weights, **options), X, y, weights, x


@pytest.mark.parametrize("kind", LOSSES)
def test_value_and_intercept_agree_with_cvxpy(kind):
    plain, X, y, weights, x = example(kind)
    assert_allclose(plain(x), mean_loss(kind, cp.Constant(X @ x), y, weights).value)
    assert not plain.intercept(x).any()
    loss, b = example(kind, fit_intercept=True)[0], cp.Variable(x.shape[1:])
    shift = b if x.ndim == 1 else cp.vstack([b] * 30)
    best = solve(mean_loss(kind, X @ x + shift, y, weights), [cp.sum(b) == 0] * (x.ndim - 1))
    assert_allclose(jax.jit(loss)(x), best, atol=1e-8)
    assert_allclose(jax.jit(loss.intercept)(x), b.value, atol=1e-4)


@pytest.mark.parametrize("kind", LOSSES)
def test_derivatives_match_finite_differences(kind):
    loss, *_, x = example(kind, fit_intercept=True)
    v = np.random.default_rng(1).normal(size=x.shape)
    parts = jax.jit(lambda x: (loss(x), jax.grad(loss)(x), loss.intercept(x)))
    differences = [
        (a - b) / 2e-6 for a, b in zip(parts(x + 1e-6 * v), parts(x - 1e-6 * v), strict=True)
    ]
    tangents = jax.jit(lambda x: jax.jvp(parts, (x,), (v,))[1])(x)
    for tangent, difference in zip(tangents, differences, strict=True):
        assert_allclose(tangent, difference, atol=1e-7)
    product = jax.jit(lambda x: hessian_at(loss, x).matvec(v.ravel()))(x)
    assert_allclose(product, differences[1].ravel(), atol=1e-7)


@pytest.mark.parametrize("kind", LOSSES)
def test_the_intercept_is_found_for_extreme_predictions(kind):
    loss, X, *_, x = example(kind, fit_intercept=True)

    @jax.jit
    def imbalance(x):
        return loss._weigh(loss._row_gradient(X @ x + loss.intercept(x))).sum(axis=0)

    for scale in (0, 10) if kind == "Tweedie" else (0, 30, 1e4):  # its slopes grow on both sides
        assert_allclose(imbalance(scale * x), 0, atol=1e-9)


def test_several_targets_add_up():
    rng = np.random.default_rng(0)
    X, Y, x = rng.normal(size=(20, 3)), rng.normal(size=(20, 2)) > 0, rng.normal(size=(3, 2))
    for make in (losses.Squared, losses.Logistic):
        alone = [make(X, Y[:, k], fit_intercept=True)(x[:, k]) for k in range(2)]
        assert_allclose(make(X, Y, fit_intercept=True)(x), sum(alone))


def test_labels_in_any_accepted_form():
    X, x, positive = [[1.0], [2.0], [-1.0]], [0.7], np.array([True, False, True])
    values = {float(losses.Logistic(X, y)(x)) for y in (positive, 1 * positive, 2.0 * positive - 1)}
    assert len(values) == 1


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_logistic_loss_is_accurate_to_rounding(dtype):
    t = np.concatenate([np.linspace(-60, 60, 2001), [0, 1e30]]).astype(dtype)
    expected = np.logaddexp(0, t.astype(np.longdouble)).astype(dtype)
    loss = losses.Logistic(t[:, None], np.zeros(len(t)))
    assert_allclose(loss.row_losses(jnp.asarray(t)), expected, rtol=4 * np.finfo(dtype).eps)


def test_a_row_without_weight_may_overflow():
    assert losses.Poisson([[1000.0], [0.0]], [1, 1], sample_weight=[0, 1])([1.0]) == 1


X2 = [[1.0], [2.0]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: losses.Logistic(X2, [1, 2]), "0/1, -1/\\+1 or booleans"),
        (lambda: jax.jit(lambda x: losses.Logistic(X2, [1, 2])(x))(np.ones(1)), "booleans"),
        (lambda: losses.SquaredHinge(X2, [0, -1]), "labels"),
        (lambda: losses.Logistic(X2, ["a", "b"]), "y must hold numbers"),
        (lambda: losses.Logistic(X2, [1, 1], fit_intercept=True), "one class"),
        (lambda: losses.Poisson(X2, [1, -1]), "negative count"),
        (lambda: losses.Poisson(X2, [0, 0], fit_intercept=True), "zero everywhere"),
        (lambda: losses.Multinomial(X2, [1, 2], fit_intercept=True), "no rows"),
        (lambda: losses.Multinomial(X2, [0, 1.5]), "whole numbers"),
        (lambda: losses.Multinomial(X2, [[1, 1], [0, 1]]), "sum to 1"),
        (lambda: jax.jit(lambda y: losses.Multinomial(X2, y))(np.arange(2)), "num_classes"),
        (lambda: losses.Huber(X2, [1, 2], delta=0), "delta"),
        (lambda: losses.Squared(np.zeros((0, 2)), []), "at least one row"),
        (lambda: losses.Squared([1, 2], [1, 2]), "reshape"),
        (lambda: losses.Squared(X2, [1, 2, 3]), "one target per row"),
        (lambda: losses.Squared(X2, [1, np.inf]), "y holds NaN or inf"),
        (lambda: losses.Squared(X2, [1, 2], sample_weight=[1, -1]), "sample_weight"),
        (lambda: losses.Squared(X2, [1, 2], sample_weight=[0, 0]), "zero everywhere"),
        (lambda: losses.Squared(X2, [1, 2], sample_weight=[1]), "sample_weight has shape"),
        (lambda: losses.Squared(X2, [1, 2])([1, 2]), "shape"),
        (lambda: losses.Huber(X2, [1j, 2]), "real"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_confident_multinomial_keeps_its_digits():
    loss, x = losses.Multinomial([[1.0]], [1], num_classes=3), np.array([[0.0, 40.0, 0.0]])
    assert_allclose(loss(x), 2 * np.exp(-40), rtol=1e-12)
    assert_allclose(loss._row_gradient(x), np.exp(-40) * np.array([[1, -2, 1]]), rtol=1e-12)


def test_the_intercept_is_found_at_large_margins(each_form):
    loss = losses.Logistic([[-4000], [0], [3000], [7000]], [0, 0, 0, 1], fit_intercept=True)
    assert loss([1.0]) < 1e-100 and -6900 < loss.intercept([1.0]) < -3100
    fit = jp.minimize(loss, jp.penalties.Bounded(jp.penalties.L1(0.1), 1.0, 2.0))
    assert fit.converged and fit.value == pytest.approx(0.1)


@pytest.mark.parametrize("kind", ["Huber", "Logistic", "Multinomial", "Quantile", "SquaredHinge"])
def test_no_other_intercept_is_better_at_large_margins(kind, each_form):
    loss, X, y, weights, x = example(kind, fit_intercept=True)
    x = np.random.default_rng(1).normal(size=x.shape)
    moves = np.random.default_rng(2).normal(size=(12, *x.shape[1:]))
    for scale in (1e3, 1e6, 1e10):
        z = X @ (scale * x) + np.asarray(loss.intercept(scale * x))

        def value(z):
            return float(build(kind, X, y, sample_weight=weights, offset=z)(0 * x))

        assert_allclose(loss(scale * x), value(z), 1e-9)
        nearby = [value(z + move * scale / 10**k) for k, move in enumerate(moves)]
        assert min(nearby) >= value(z) * (1 - 1e-8)


@pytest.mark.parametrize("kind", LOSSES)
def test_an_eager_call_is_a_jitted_one(kind):
    loss, *_, x = example(kind, fit_intercept=True)
    jitted = jax.jit(loss)
    for entry in (np.nan, np.inf, 0.0, 3.0):
        at = np.full_like(x, entry)
        assert_allclose(loss(at), jitted(at), 1e-9, equal_nan=not np.isfinite(entry))
    assert np.isnan(loss(np.full_like(x, np.nan)))


def test_an_eager_call_reads_the_matrix_in_one_product(engine):
    loss, *_, x = example("Logistic", fit_intercept=True)
    lines = _on_engine.lower(loss, x).as_text().splitlines()
    readers = [line for line in lines if "30x4x" in line and "func.func" not in line]
    assert len(readers) == 1 and "matvec" in readers[0]


@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize("label", [20240131, 10**15])
def test_a_huge_label_is_refused_before_its_classes_are_made(label, fit_intercept):
    with pytest.raises(ValueError, match="A class has no rows"):
        losses.Multinomial(
            np.ones((200, 1)), np.r_[np.arange(199) % 3, label], fit_intercept=fit_intercept
        )
