"""Offsets, and the Gamma, Tweedie, quantile and Cox losses, through every part of the library."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxprox as jp
from jaxprox import losses, solvers
from jaxprox.penalties import L1, ElasticNet
from tests.closeness import assert_allclose
from tests.contract import check, problem
from tests.reference import (
    LOSSES,
    SOLVERS,
    TOOLKIT,
    build,
    each_container,
    mean_loss,
    name_of,
    sample,
    solve,
    targets,
)

NEW = ["Cox", "Gamma", "Quantile", "Tweedie"]
MORE = [
    solvers.FrankWolfe(),
    solvers.ShrinkNewton(subsample=0.5),
    solvers.CoordinateDescent(accelerate=True),
]


@pytest.mark.parametrize("solver", [*SOLVERS, *TOOLKIT, *MORE], ids=name_of)
@pytest.mark.parametrize("kind", [*NEW, "Logistic"])
@pytest.mark.sampled(8)
def test_every_solver_with_an_offset(kind, solver):
    penalty = "L1Ball" if isinstance(solver, solvers.FrankWolfe) else "L1"
    matrix, dtype = ("dense", np.float32) if len(name_of(solver)) % 2 else ("sparse", np.float64)
    make_loss, penalty, optimum = problem(kind, matrix, (50, 12), (), penalty, True, True)
    assert check(make_loss(dtype), penalty, optimum, solver, dtype).gap >= 0


@pytest.mark.parametrize("kind", [*LOSSES, "Cox"])
def test_an_offset_is_a_column_whose_coefficient_is_one(kind):
    rng = np.random.default_rng(0)
    X, x = rng.normal(size=(20, 4)), rng.normal(size=(4, 3) if kind == "Multinomial" else 4)
    y = targets(kind, X @ x, rng)
    whole = build(kind, X, y, fit_intercept=True)
    part = build(kind, X[:, 1:], y, fit_intercept=True, offset=X[:, :1] @ x[:1])
    for transform in (lambda f: f, jax.jit):
        assert_allclose(transform(part)(x[1:]), whole(x))
        assert_allclose(transform(part.intercept)(x[1:]), whole.intercept(x), atol=1e-7)


@pytest.mark.parametrize("kind", NEW)
def test_paths_folds_and_batches_agree_with_single_solves(kind, each_form):
    (X, y), strengths = sample(60, 8, kind=kind), np.array([0.1, 0.02])
    offsets, labels = np.random.default_rng(0).normal(size=(2, 60)) / 2, np.arange(60) % 2

    def loss(offset, rows=slice(None)):
        return build(kind, X[rows], y[rows], fit_intercept=True, offset=offset[rows])

    def optimum(offset, strength, rows=slice(None)):
        x, b = cp.Variable(8), cp.Variable()
        z = X @ x + b + offset
        return solve(mean_loss(kind, z[rows], y[rows]) + strength * cp.norm1(x)), z

    batch = jax.vmap(lambda o, s: jp.minimize(loss(o), L1(s)).value)(offsets, strengths)
    assert_allclose(
        batch, [optimum(*pair)[0] for pair in zip(offsets, strengths, strict=True)], 1e-6
    )
    found = jp.cross_validate(loss(offsets[0]), L1(1.0), strengths, folds=labels, tol=1e-11)
    assert_allclose(found.path.value, [optimum(offsets[0], s)[0] for s in strengths], 1e-6)
    training = labels != 0
    z = optimum(offsets[0], strengths[1], training)[1].value
    everywhere, trained = (
        mean_loss(kind, z[rows], y[rows]).value for rows in (labels >= 0, training)
    )
    assert_allclose(found.scores[0, 1], 2 * everywhere - trained, 1e-4)


@pytest.mark.parametrize(
    ("kind", "name", "at"),
    [
        ("Cox", "sample_weight", 1.0),
        ("Cox", "offset", 0.0),
        ("Gamma", "offset", 0.0),
        ("Tweedie", "power", 1.4),
        ("Quantile", "quantile", 0.6),
    ],
)
def test_derivatives_of_the_solution_match_finite_differences(kind, name, at, each_form):
    X, y = sample(50, 6, kind=kind)
    direction = np.cos(np.arange(50)) if name in ("sample_weight", "offset") else 1.0

    @jax.jit
    @jax.value_and_grad
    def outcome(t):
        loss = build(kind, X, y, fit_intercept=True, **{name: at + t * direction})
        fit = jp.minimize(loss, ElasticNet(0.03, 0.7), tol=1e-13)
        return fit.x @ np.arange(6) + fit.value

    assert_allclose(outcome(0.0)[1], (outcome(1e-4)[0] - outcome(-1e-4)[0]) / 2e-4, rtol=2e-3)


@each_container
@pytest.mark.parametrize(("kind", "power"), [("Poisson", 1), ("Tweedie", 1.5), ("Gamma", 2)])
def test_fits_with_exposure_agree_with_glum(kind, power, container):
    glum = pytest.importorskip("glum")
    (X, y), rng = sample(300, 20, kind=kind), np.random.default_rng(1)
    rows = {"sample_weight": rng.uniform(0.5, 2, 300), "offset": np.log(rng.uniform(0.1, 1, 300))}
    family = glum.TweedieDistribution(power)
    expected = glum.GeneralizedLinearRegressor(
        family=family, link="log", alpha=0.05, l1_ratio=0.8, gradient_tol=1e-10
    ).fit(X, y, **rows)
    loss, penalty = build(kind, container(X), y, fit_intercept=True, **rows), ElasticNet(0.05, 0.8)
    assert_allclose(
        jp.minimize(loss, penalty).value, jp.Problem(loss, penalty)(expected.coef_), 1e-6
    )
    x = jp.minimize(loss, penalty, tol=1e-12).x
    assert_allclose(x, expected.coef_, atol=1e-6)
    assert_allclose(loss.intercept(x), expected.intercept_, atol=1e-6)


def test_tweedie_meets_poisson_and_gamma_at_its_ends():
    (X, y), x = sample(30, 4, kind="Gamma"), np.full(4, 0.3)
    for power, expected in (
        (1, losses.Poisson(X, y)(x) + np.mean(y * np.log(y) - y)),
        (2, losses.Gamma(X, y)(x)),
    ):
        for near in (power, power + (1.5 - power) * 1e-9):
            assert_allclose(losses.Tweedie(X, y, power=near)(x), expected)
            assert_allclose(jax.jit(losses.Tweedie(X, y, power=near))(x), expected)


@pytest.mark.parametrize("unit", [1e-9, 1e12])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_units_of_amounts_do_not_matter(unit, dtype, each_form):
    X, y = sample(80, 6, kind="Tweedie")
    expected = jp.minimize(losses.Tweedie(X, y, fit_intercept=True), L1(0.02)).value
    loss = losses.Tweedie(X.astype(dtype), unit * y, fit_intercept=True)
    assert_allclose(jp.minimize(loss, L1(0.02 * unit**0.5)).value / unit**0.5, expected, 1e-4)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("quantile", [0.1, 0.5, 0.95])
def test_the_default_quantile_fit_is_near_the_linear_program(quantile, unit, each_form):
    (X, y), x, b = sample(400, 10), cp.Variable(10), cp.Variable()
    r = y - X @ x - b
    optimum = solve(cp.mean(cp.maximum(quantile * r, (quantile - 1) * r)) + 0.01 * cp.norm1(x))
    loss = losses.Quantile(X, unit * y, quantile=quantile, fit_intercept=True)
    fit = jp.minimize(loss, L1(0.01))
    assert (
        fit.value - fit.gap <= unit * optimum <= fit.value + loss.delta / 2 <= 1.05 * unit * optimum
    )
    assert abs(np.mean(unit * y < X @ fit.x + loss.intercept(fit.x)) - quantile) < 0.02


ROWS, GOOD = np.ones((4, 1)), np.ones(4)
MISTAKES = {
    "y > 0.* row 2": lambda: losses.Gamma(ROWS, [1, 2, 0, 0]),
    "Tweedie needs y > 0.* row 0": lambda: losses.Tweedie(ROWS, [0, 2, 1, 1], power=2),
    "Tweedie needs y >= 0.* row 1": lambda: losses.Tweedie(ROWS, [0, -2, 1, -1]),
    "Poisson needs y >= 0.* row 3": lambda: losses.Poisson(ROWS, [[0, 1]] * 3 + [[1, -1]]),
    "y holds NaN.* row 2": lambda: losses.Quantile(ROWS, [0, 1, np.nan, 1]),
    "needs labels.* row 3": lambda: losses.Logistic(ROWS, [0, 1, 0, 2]),
    "offset holds.* row 1": lambda: losses.Poisson(ROWS, GOOD, offset=[0, -np.inf, 0, 0]),
    "time holds.* row 3": lambda: losses.Cox(ROWS, [1, 2, 3, np.nan], GOOD),
    "event must be.* row 1": lambda: losses.Cox(ROWS, GOOD, [1, 2, 0, 1]),
    "strata holds.* row 0": lambda: losses.Cox(ROWS, GOOD, GOOD, strata=[np.nan, 1, 1, 1]),
    "offset has shape": lambda: losses.Squared(ROWS, GOOD, offset=[1, 2]),
    "No row has an event": lambda: losses.Cox(ROWS, GOOD, 0 * GOOD),
    "one value per row": lambda: losses.Cox(ROWS, GOOD, [1]),
    "ties must be": lambda: losses.Cox(ROWS, GOOD, GOOD, ties="exact"),
    "no intercept": lambda: losses.Cox(ROWS, GOOD, GOOD, fit_intercept=True),
    "not convex": lambda: losses.Tweedie(ROWS, GOOD, power=3),
    "quantile must lie": lambda: losses.Quantile(ROWS, GOOD, quantile=1),
    "delta must be": lambda: losses.Quantile(ROWS, GOOD, delta=0),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_name_their_cause_and_the_first_bad_row(message):
    with pytest.raises(ValueError, match=message):
        MISTAKES[message]()


@pytest.mark.parametrize(
    "make",
    [
        lambda bad: losses.Gamma(ROWS, -jnp.isnan(bad).astype(int)),
        lambda bad: losses.Squared(ROWS, GOOD, offset=bad),
        lambda bad: losses.Cox(ROWS, bad, GOOD),
    ],
    ids=["targets", "offset", "time"],
)
def test_traced_mistakes_give_a_status(make):
    status = jax.jit(lambda bad: jp.minimize(make(bad), L1(0.1)).status)(
        np.array([1, np.nan, 2, 3])
    )
    assert status == jp.Status.INVALID_INPUT


@pytest.mark.parametrize(("shape", "mean"), [((60, 200), 0), ((2000, 50), 50)], ids=["wide", "far"])
def test_an_extreme_quantile_is_found_from_a_cold_start(shape, mean, each_form):
    X, y = sample(*shape)
    loss = losses.Quantile(
        scipy.sparse.csc_array(X + mean), 1e-4 * y, quantile=0.02, fit_intercept=True
    )
    fit = jp.minimize(loss, L1(1e-4))
    assert fit.converged and fit.gap < 1e-4 * fit.value


def test_rows_of_no_weight_leave_the_default_width_of_a_quantile_alone():
    y, weights = np.array([1.0, 2.0, 4.0, 9.0, 1e6, 1e6, 1e6]), np.arange(7) < 4

    def delta(y, weights):
        return jp.losses.Quantile(np.ones((len(y), 1)), y, sample_weight=weights).delta

    # The median is 3, and the distances from it are 1, 1, 2 and 6.
    found = delta(y[:4], None), delta(y, weights), jax.jit(lambda w: delta(y, w))(1.0 * weights)
    assert_allclose(found, 0.01, rtol=1e-6)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_the_default_width_of_a_quantile_follows_the_residuals(transform, each_form):
    rng = np.random.default_rng(0)
    x = rng.normal(size=2000)
    y = 1000 * x + rng.normal(size=2000)

    def predictions(y):
        loss = losses.Quantile(x[:, None], y, quantile=0.9, fit_intercept=True)
        fit = jp.minimize(loss)
        return fit.converged, x * fit.x + loss.intercept(fit.x)

    converged, fitted = transform(predictions)(y)
    assert converged and abs(np.mean(y < fitted) - 0.9) < 0.005


@pytest.mark.parametrize(
    "case", ["outliers", "correlated", "wide", "sparse", "targets", "no noise"]
)
def test_the_default_width_finds_the_noise(case):
    rng = np.random.default_rng(0)
    X, noise = rng.normal(size=(200, 600 if case == "wide" else 12)), rng.normal(size=200)
    X = np.cumsum(X, axis=1) * np.geomspace(1e-3, 1e3, 12) if case == "correlated" else X
    signal = 1e4 * (X[:, :4] / X[:, :4].std(axis=0)) @ [1, -1, 0.5, 0.1]
    y = {
        "outliers": signal + noise + 1e8 * (np.arange(200) % 7 == 0),
        "targets": np.c_[signal + noise, 1e4 * noise],
        "no noise": signal / signal.std(),
    }.get(case, signal + noise)
    X = scipy.sparse.csr_array(X) if case == "sparse" else X
    assert 0.003 < losses.Quantile(X, y, fit_intercept=True).delta < 0.05
