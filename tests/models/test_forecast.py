import cvxpy as cp
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.cluster import KMeans
from sklearn.datasets import make_blobs
from sklearn.metrics import adjusted_rand_score
from sklearn.metrics.pairwise import rbf_kernel

from benchmarks.datasets import MissingData, load
from benchmarks.forecast import mape, ours
from jaxprox.models import forecast
from jaxprox.models.forecast._clusters import factorized
from jaxprox.models.forecast._svr import svr

KEY, rng = jax.random.key(0), np.random.default_rng(0)
STEPS = np.arange(900)
PROMOTED = rng.random(900) < 0.2
SERIES = 10 * np.sin(STEPS * np.pi / 6) + 0.02 * STEPS + 8 * PROMOTED + 0.3 * rng.normal(size=900)


def test_lloyd_with_a_linear_kernel_is_k_means():
    X = make_blobs(90, centers=3, random_state=1)[0]
    labels = forecast.kernel_kmeans(X @ X.T, 3, key=KEY)
    assert adjusted_rand_score(labels, KMeans(3, n_init=5, random_state=0).fit_predict(X)) == 1


def test_the_factorization_is_stationary_and_finds_blobs():
    X, truth = make_blobs(90, centers=3, random_state=1)
    K = 1e3 * rbf_kernel(X, gamma=0.1)
    G = np.asarray(jax.jit(factorized, static_argnums=1)(K, 3, KEY))
    gradient = (G @ G.T - K) @ G
    assert abs(np.where(G > 0, gradient, np.minimum(gradient, 0))).max() < 1e-3 * abs(K @ G).max()
    assert (
        adjusted_rand_score(forecast.kernel_kmeans(K, 3, key=KEY, method="factorization"), truth)
        == 1
    )


def test_the_regression_matches_cvxpy_on_the_shifted_loss():
    X, y, live = rng.normal(size=(25, 2)), rng.normal(size=25), np.arange(25) < 20
    K, epsilon, shift = rbf_kernel(X, gamma=0.5), 0.3, 0.1
    w, b = cp.Variable(20), cp.Variable()
    under = y[live] - np.linalg.cholesky(K[:20, :20]) @ w - b
    loss = cp.sum(cp.pos(under - (epsilon - shift)) + cp.pos(-under - (epsilon + shift)))
    cp.Problem(cp.Minimize(cp.sum_squares(w) / 2 + 2 * loss), [cp.sum(under) == -20 * shift]).solve(
        "CLARABEL"
    )
    A, offset, *_ = jax.jit(svr)(K, y[:, None] + shift, live, 2.0, epsilon, 1e-10, 10_000)
    assert_allclose((K @ A + offset)[live, 0], y[live] - under.value, atol=1e-3)
    assert not A[20:].any()


def test_forecasts_follow_season_trend_and_covariates_and_a_shift_lifts_them():
    def errors(shift):
        model = forecast.fit(
            SERIES[:700],
            2,
            key=KEY,
            covariates=PROMOTED[:700],
            num_clusters=2,
            C=10.0,
            shift=shift,
            max_windows=256,
        )
        starts = np.arange(700, 898)[:, None]
        found = jax.vmap(model.predict)(
            SERIES[starts + np.arange(-14, 0)], PROMOTED[starts + np.arange(2)]
        )
        return model, found - SERIES[starts + np.arange(2)]

    (model, plain), lifted = errors(0.0), errors(0.1)[1]
    assert abs(plain).mean() < abs(SERIES[700:] - SERIES[688:-12]).mean() / 2  # a season ago
    assert np.mean(lifted < 0) < np.mean(plain < 0) - 0.15
    shares = np.array(
        [model.probabilities(SERIES[:t], PROMOTED[t : t + 2]) for t in range(600, 612)]
    )
    assert_allclose(shares.sum(axis=1), 1)
    assert (shares.max(axis=0) > 0.9).all()
    for arguments, message in (((SERIES[:13], [0, 0]), "too short"), ((SERIES,), "1 covariates")):
        with pytest.raises(ValueError, match=message):
            model.predict(*arguments)


def test_a_constant_series_is_continued_in_float32():
    model = jax.jit(lambda series: forecast.fit(series, 3, key=KEY))(np.full(60, 7.0, "float32"))
    found = model.predict(np.full(21, 7.0))
    assert_allclose(found, 7, rtol=1e-6)
    assert found.dtype == np.float32 and model.converged


def test_memory_does_not_follow_the_length_of_the_series():
    shapes = jax.eval_shape(lambda series: forecast.fit(series, 48, key=KEY), np.zeros(48 * 3650))
    assert shapes.support.shape[:2] == (4, 1024)


TIMES = pd.date_range("1999-01-01", periods=901, freq="30min").delete(100)


@pytest.mark.parametrize(
    ("series", "options", "message"),
    [
        (np.where(STEPS == 40, np.nan, SERIES), {}, "gaps: NaN or inf, first at 40"),
        (np.ma.masked_where(STEPS == 40, SERIES), {}, "gaps"),
        (pd.Series(SERIES, TIMES), {}, "uneven after 1999-01-03 01:30"),
        (SERIES[:30], {}, "too short: it has 30 steps, .* need 39"),
        (SERIES, {"covariates": PROMOTED[1:]}, "900 rows"),
        (SERIES, {"lags": [0, 1]}, "lags must be"),
        (SERIES, {"epsilon": -1}, "epsilon must be"),
        (SERIES, {"method": "spectral"}, "method must be"),
    ],
)
def test_mistakes_are_named(series, options, message):
    with pytest.raises(ValueError, match=message):
        forecast.fit(series, 4, key=KEY, **options)


@pytest.mark.slow
@pytest.mark.optimized
def test_january_beats_both_naive_forecasts():
    try:
        days = load()
    except MissingData as reason:
        pytest.skip(str(reason))
    assert mape(ours(days, 730, stride=48), days) < min(
        mape(days[730 - k : -k], days) for k in (1, 7)
    )
