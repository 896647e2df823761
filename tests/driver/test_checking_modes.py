"""The driver and the losses under JAX's strict promotion and its checks for NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxprox as jp
from jaxprox.models.covariance import graphical_lasso, graphical_lasso_path
from jaxprox.penalties import L1
from tests.reference import LOSSES, lasso_optimum, sample, targets

PRECISIONS = pytest.mark.parametrize(
    ("dtype", "x64"), [(np.float64, True), (np.float32, True), (np.float32, False)]
)


@pytest.fixture
def strict():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


@PRECISIONS
@pytest.mark.parametrize("outputs", [(), (3,)])
@pytest.mark.parametrize("kind", LOSSES)
@pytest.mark.sampled(5)
def test_every_loss_traces_strictly(kind, outputs, dtype, x64, strict):
    X, rng = sample(12, 4)[0].astype(dtype), np.random.default_rng(0)
    y = targets(kind, rng.normal(size=(12, *((3,) if kind == "Multinomial" else outputs))), rng)
    options = {"num_classes": 3} if kind == "Multinomial" else {}

    def score(y, weights, strength):
        loss = getattr(jp.losses, kind)(X, y, sample_weight=weights, fit_intercept=True, **options)
        x = jp.minimize(loss, L1(strength)).x
        chosen = jp.cross_validate(loss, L1(1.0), folds=2, num_strengths=3)
        return loss(x) + loss.intercept(x).sum() + chosen.mean_scores.sum()

    with jax.enable_x64(x64):
        value, _ = jax.eval_shape(jax.value_and_grad(score, (1, 2)), y, np.ones(12), 0.1)
    assert value.dtype == dtype


@PRECISIONS
def test_the_graphical_lasso_traces_strictly(dtype, x64, strict):
    def score(S, strength):
        return graphical_lasso(S, strength, x0=S).x.sum() + graphical_lasso_path(S).x.sum()

    with jax.enable_x64(x64):
        value, _ = jax.eval_shape(jax.value_and_grad(score, (0, 1)), np.eye(3, dtype=dtype), 0.1)
    assert value.dtype == dtype


def test_unknown_figures_do_not_trip_debug_nans():
    X, y = sample(20, 4)

    def fit(strength):
        loss = lambda x: jnp.mean((X @ x - y) ** 2) / 2  # noqa: E731
        options = {"solver": jp.solvers.FISTA(), "history": True, "max_steps": 500}
        return jp.minimize(loss, L1(strength), np.zeros(4), **options)

    with jax.debug_nans(True):
        solution = fit(0.1)
        slope = jax.grad(lambda strength: fit(strength).value)(0.1)
        fits = jp.path(jp.losses.Squared(X, y), jp.penalties.MCP(1.0), num_strengths=3)
    assert solution.converged and solution.gap == np.inf and fits.converged.all()
    assert_allclose(solution.value, lasso_optimum(X, y, 0.1), rtol=1e-6)
    assert_allclose(slope, abs(solution.x).sum(), rtol=1e-6)


def test_data_on_the_device_passes_a_transfer_guard(each_form):
    X, y = jax.device_put((np.eye(4), np.array([4.0, 0, 0, 0])))
    with jax.transfer_guard("disallow"):
        loss, penalty = jp.losses.Squared(X, y), jp.penalties.L1(0.5)
        fits = [
            jp.minimize(loss, penalty),
            jp.minimize(lambda x, y: ((x - y) ** 2).mean() / 2, penalty, y, args=(y,)),
            jp.path(loss, penalty, [0.5]),
            jp.cross_validate(loss, penalty, [0.5], folds=2).solution,
        ]
    for fit in fits:
        np.testing.assert_allclose(np.ravel(fit.x), [2, 0, 0, 0], atol=1e-5)
