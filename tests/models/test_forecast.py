import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import factorial
from sklearn.cluster import KMeans
from sklearn.datasets import make_blobs
from sklearn.metrics import adjusted_rand_score
from sklearn.metrics.pairwise import rbf_kernel

from benchmarks.datasets import MissingData, load
from benchmarks.forecast import mape, ours
from jaxprox import ConvergenceWarning, Status
from jaxprox.models import forecast
from jaxprox.models.forecast._clusters import factorized
from jaxprox.models.forecast._embedding import gaussian
from jaxprox.models.forecast._online import _SAMPLE, _Iterate, _steps, online_svr
from jaxprox.models.forecast._series import as_covariates
from jaxprox.models.forecast._spread import without_outliers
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


def test_online_steps_are_projected_subgradient_steps_on_explicit_features():
    draw = np.random.default_rng(1).normal
    features, Y, A = draw(size=(30, 5)), draw(size=(30, 2)), 0.1 * draw(size=(30, 2))
    rows, live = np.arange(29, 5, -1), np.arange(24) < 22
    K, w, seen, strength, radii = features @ features.T, features.T @ A, 8.0, 0.2, np.r_[0.5, 99]
    start = _Iterate(jnp.asarray(A), np.sum(w**2, axis=0), seen)
    problem = K[np.ix_(rows, rows)], (K @ A)[rows], Y[rows], 1 / strength, 0.3, radii**2
    found = jax.jit(_steps)(start, rows, live, *problem)
    for sample in np.split(rows[live], range(_SAMPLE, 22, _SAMPLE)):
        seen, residuals = seen + len(sample), Y[sample] - features[sample] @ w
        pull = features[sample].T @ (np.sign(residuals) * (abs(residuals) > 0.3)) / len(sample)
        w = w - (strength * w - pull) / (strength * seen / len(sample))
        w *= np.minimum(1, radii / np.linalg.norm(w, axis=0))
    assert_allclose(features.T @ found.A, w, atol=1e-5)
    assert_allclose(found.squared_norm, np.sum(w**2, axis=0), rtol=1e-4)


# The larger case ends within a tile and a block, and the smaller within a sample.
@pytest.mark.parametrize(("size", "count", "tol"), [(25, 21, 2e-3), (1200, 1101, 0.02)])
def test_the_online_regression_is_within_its_tolerance_of_cvxpy(size, count, tol):
    def kernel(A, B):
        return gaussian(0.2, A, B)

    draw = np.random.default_rng(2).normal
    X = draw(size=(size, 1))
    y = 3 + np.sin(2 * X[:, 0]) + 0.3 * draw(size=size)
    solve = jax.jit(online_svr, static_argnums=0)
    A, offset, status, _ = solve(kernel, X, y[:, None], count, KEY, 2.0, 0.1, tol, 5000)
    assert status == Status.CONVERGED and not A[count:].any()
    K, a, y = rbf_kernel(X[:count], gamma=0.2), np.array(A)[:count, 0], y[:count]
    x, powers = X[:count], np.arange(20)  # the kernel's features, from its Taylor series
    features = np.exp(-0.2 * x**2) * x**powers * np.sqrt(0.4**powers / factorial(powers))
    w, b = cp.Variable(20), cp.Variable()
    under = y - features @ w - b
    objective = cp.sum_squares(w) / 2 + 2 * cp.sum(cp.pos(cp.abs(under) - 0.1))
    best = cp.Problem(cp.Minimize(objective), [cp.sum(under) == 0]).solve("CLARABEL")
    residuals = y - K @ a - float(offset[0])
    found = a @ K @ a / 2 + 2 * np.maximum(abs(residuals) - 0.1, 0).sum()
    assert abs(residuals.mean()) < 1e-4
    assert -1e-4 < 1 - best / found <= tol


@pytest.mark.parametrize("solver", ["batch", "online"])
def test_forecasts_follow_season_trend_and_covariates_and_a_shift_lifts_them(solver):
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
            solver=solver,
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


@pytest.mark.parametrize("solver", ["batch", pytest.param("online", marks=pytest.mark.slow)])
def test_a_constant_series_is_continued_in_float32(solver):
    fit = jax.jit(lambda series: forecast.fit(series, 3, key=KEY, solver=solver))
    model = fit(np.full(60, 7.0, "float32"))
    found = model.predict(np.full(21, 7.0))
    assert_allclose(found, 7, rtol=1e-6)
    assert found.dtype == np.float32 and model.converged


SEASON, TIME = np.tile([0.0, 10, 30, 10], 51), np.arange(204)


@pytest.mark.parametrize(
    ("other", "error"),
    [
        (10 * TIME, 1),
        (-1000 * TIME, 1),
        (0.05 * TIME**2, 2),
        (1e4 * (TIME == 50), 1),
        (1e9 * (TIME == 50) - 500 * (TIME == 121) + 10 * TIME, 1.5),
        (1e4 * (TIME == 185), 1),  # in the window that the forecast starts from
        (1e4 * (TIME > 100), 1),
    ],
    ids=["trend", "steep", "curved", "outlier", "both", "recent", "shift"],
)
def test_a_season_is_found_beside_a_trend_or_an_outlier(other, error):
    series = (SEASON + other)[:200]
    model = forecast.fit(series, 4, key=KEY)
    assert model.converged
    assert_allclose(model.predict(series) - other[200:], SEASON[200:], atol=error)


def test_spikes_that_recur_or_that_a_covariate_explains_are_no_outliers():
    mended = jax.jit(lambda series, flags: without_outliers(series, flags[:, None], 300)[0])
    noise, rare = np.random.default_rng(3).normal(size=900), np.isin(STEPS, [130])
    weekly = noise + 100 * (STEPS % 168 == 5)
    assert_allclose(mended(weekly, 0.0 * STEPS), weekly)
    assert_allclose(mended(noise + 100 * rare, 1.0 * rare), noise + 100 * rare)
    assert_allclose(mended(noise + 100 * rare, 1.0 * PROMOTED), noise, atol=3)


DATES = {
    "days": pd.date_range("2020-01-01", periods=200),
    "zoned": pd.date_range("2020-01-01", periods=200, tz="Europe/Paris"),
    "months": pd.date_range("2000-01-01", periods=200, freq="MS"),
    "business days": pd.bdate_range("2020-01-06", periods=200),
    "periods": pd.period_range("2000-01", periods=200, freq="M"),
    "durations": pd.timedelta_range(0, periods=200, freq="h"),
    "dates": pd.Index(pd.date_range("2020-01-01", periods=200).date),
    "text": pd.date_range("2020-01-01", periods=200).strftime("%Y-%m-%d"),
}


@pytest.mark.parametrize("times", DATES.values(), ids=DATES)
def test_a_dated_series_is_sorted_and_its_gaps_are_named(times):
    values = (SEASON + TIME)[:200]
    series, expected = pd.Series(values, times), forecast.fit(values, 4, key=KEY).predict(values)
    for given in (series, series.iloc[::-1], series.sample(frac=1, random_state=0)):
        assert_allclose(forecast.fit(given, 4, key=KEY).predict(given), expected)
    for gap in (1, 2, 72, 198):
        before = str(times[gap - 1])[:10]
        with pytest.raises(ValueError, match=f"series has gaps: .* uneven after {before}"):
            forecast.fit(series.drop(times[gap]).iloc[::-1], 4, key=KEY)
    with pytest.raises(ValueError, match="twice"):
        forecast.fit(series.iloc[[0, *range(200)]], 4, key=KEY)


def test_covariates_stay_with_their_times():
    newest_first = pd.Series(np.arange(200.0), DATES["days"]).iloc[::-1]
    for covariates in (newest_first.to_numpy(), newest_first.to_frame(), newest_first.sort_index()):
        assert_allclose(as_covariates(covariates, 200, float, newest_first)[:, 0], np.arange(200))


def test_memory_does_not_follow_the_length_of_the_series():
    shapes = jax.eval_shape(lambda series: forecast.fit(series, 48, key=KEY), np.zeros(48 * 3650))
    assert shapes.support.shape[:2] == (4, 1024)


def test_the_online_solver_stores_no_kernel_matrix():
    def fit(series):
        return forecast.fit(series, 2, key=KEY, num_clusters=1, max_windows=30_000, solver="online")

    program = jax.jit(fit).lower(np.zeros(30_100, "float32")).compile()
    assert program.memory_analysis().temp_size_in_bytes < 4 * 30_000**2 / 100


@pytest.mark.slow
def test_online_fits_are_batched_and_report_failures():
    def fit(C, **options):
        return forecast.fit(
            SERIES[:200], 2, key=KEY, num_clusters=1, C=C, solver="online", **options
        )

    models = jax.vmap(fit)(np.array([1.0, 4.0, -1.0]))
    assert models.converged.tolist() == [True, True, False]
    assert_allclose(models.weights[0], fit(1.0).weights, atol=1e-4)
    with pytest.warns(ConvergenceWarning, match="step limit"):
        model = fit(1.0, max_steps=1)
    assert model.num_steps == 1 and model.weights.any() and not model.converged


TIMES = pd.date_range("1999-01-01", periods=901, freq="30min").delete(100)


@pytest.mark.parametrize(
    ("series", "options", "message"),
    [
        (np.where(STEPS == 40, np.nan, SERIES), {}, "gaps: NaN or inf, first at 40"),
        (np.ma.masked_where(STEPS == 40, SERIES), {}, "gaps"),
        (pd.Series(SERIES, TIMES), {}, "uneven after 1999-01-03 01:30"),
        (SERIES[:30], {}, "too short: it has 30 steps, .* need 39"),
        (SERIES, {"covariates": PROMOTED[1:]}, "900 rows"),
        (SERIES, {"covariates": pd.Series(STEPS % 7, dtype="category")}, "unordered categories"),
        (SERIES, {"lags": [0, 1]}, "lags must be"),
        (SERIES, {"epsilon": -1}, "epsilon must be"),
        (SERIES, {"method": "spectral"}, "method must be"),
        (SERIES, {"solver": "sgd"}, "solver must be one of 'batch', 'online'"),
    ],
)
def test_mistakes_are_named(series, options, message):
    with pytest.raises(ValueError, match=message):
        forecast.fit(series, 4, key=KEY, **options)


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize("solver", ["batch", "online"])
def test_january_beats_both_naive_forecasts(solver):
    try:
        days = load()
    except MissingData as reason:
        pytest.skip(str(reason))
    assert mape(ours(days, 730, stride=48, solver=solver), days) < min(
        mape(days[730 - k : -k], days) for k in (1, 7)
    )
