"""Neither a constant in the objective nor a change of units makes a wrong answer `converged`.

`python -m tests.driver.test_constants_and_units 10000` tries that many problems and counts.
"""

import collections
import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special

import jaxprox as jp
from jaxprox._engine import _library
from jaxprox.losses import Huber, Poisson, Squared
from jaxprox.models.covariance import graphical_lasso
from jaxprox.penalties import L1
from tests.closeness import assert_allclose
from tests.reference import PROMISE, each_dtype, each_solver, lasso_optimum, sample

N, P, CLASSES = 30, 4, 3
LOSSES = ["Squared", "Huber", "Poisson", "Logistic", "SquaredHinge", "Multinomial"]
KINDS = [*LOSSES, "callable", "graphical"]


def deviances(kind, z, y, delta):
    """Each row's loss above its least value, and the slopes, in NumPy."""
    if kind == "Poisson":
        return scipy.special.kl_div(y, np.exp(z)), np.exp(z) - y
    if kind == "Multinomial":
        p = scipy.special.softmax(z, axis=1)
        return scipy.special.kl_div(y, p), p - y
    if kind == "Logistic":
        return np.logaddexp(0, -y * z), -y * scipy.special.expit(-y * z)
    if kind == "SquaredHinge":
        return np.maximum(1 - y * z, 0) ** 2, -2 * y * np.maximum(1 - y * z, 0)
    slopes = np.clip(z - y, -delta, delta)
    return slopes * (z - y - slopes / 2), slopes


def draw(kind, rng):
    """X, y, the strength, the Huber threshold and a constant for a callable."""
    X, unit, noise = rng.normal(size=(N, P)), 10 ** rng.uniform(-4, 4), rng.normal(size=N)
    z, delta, shift = X @ rng.normal(size=P), np.inf, 10 ** rng.uniform(0, 4)
    if kind == "Poisson":
        y = unit * rng.poisson(shift * np.exp(z / (2 + shift**0.4)))
        y[0] += unit
    elif kind == "Multinomial":
        faint = X @ rng.normal(size=(P, CLASSES)) + rng.normal(size=(N, CLASSES))
        y = scipy.special.softmax(faint / shift**0.4, axis=1)
    elif kind in ("Logistic", "SquaredHinge"):
        y = np.where(z + noise > np.median(z + noise), 1.0, -1.0)
    else:
        y = unit * (z + noise + shift * (kind != "callable"))
    if kind == "Huber":
        delta = unit
        y[0] += unit * 10 ** rng.uniform(0, 3)
    X *= 10 ** rng.uniform(-3, 3)
    pull = np.clip(y - np.median(y, axis=0), -delta, delta)
    strength = 10 ** rng.uniform(-2.5, -0.5) * abs(X.T @ (pull - pull.mean(axis=0))).max() / N
    return X, y, strength, delta, unit**2 * shift**2


@functools.partial(jax.jit, static_argnums=(0, 1))
def fit(kind, by_engine, X, y, strength, delta, constant):
    """`by_engine` only keeps the two compiled programs apart."""
    if kind == "callable":
        return jp.minimize(
            lambda x: jnp.mean((X @ x - y) ** 2) / 2 + constant, L1(strength), X[0] * 0
        )
    options = {"delta": delta} if kind == "Huber" else {}
    loss = getattr(jp.losses, kind)(X, y, fit_intercept=True, **options)
    return jp.minimize(loss, L1(strength))


def linear_error(kind, dtype, rng):
    """The solution, and its error over the scale, by L-BFGS-B on the two signs of x."""
    inputs = [np.asarray(a, dtype) for a in draw(kind, rng)]
    solution = fit(kind, _library.is_on(), *inputs)
    X, y, strength, delta, _ = (a.astype(float) for a in inputs)
    y = y / y.sum(axis=1, keepdims=True) if kind == "Multinomial" else y
    x, shape, intercept = np.asarray(solution.x, float), y.shape[1:], kind != "callable"
    origin = np.log(y.mean()) if kind == "Poisson" else 0.0
    origin = np.median(y) if kind in ("Squared", "Huber") else origin
    unit = max(np.std(X @ x), 1e-300) if x.any() else abs(y - origin).mean() / abs(y).max()
    per_x = unit / X.std()

    def objective(v):
        up, down = per_x * v[: 2 * x.size].reshape(2, *x.shape)
        z = X @ (up - down) + origin + intercept * unit * v[2 * x.size :].reshape(shape)
        losses, slopes = deviances(kind, z, y, delta)
        pull = X.T @ slopes / N
        parts = per_x * (strength + pull), per_x * (strength - pull), unit * slopes.mean(axis=0)
        value = losses.sum() / N + strength * (up + down).sum()
        return value, np.concatenate([np.ravel(part) for part in parts])

    start = np.r_[x.clip(0).ravel() / per_x, (-x).clip(0).ravel() / per_x, np.zeros(y[0].size)]
    size = objective(start)[0]

    def least(bounds, start):
        bounds = [*bounds, *[(None, None) if intercept else (0, 0)] * y[0].size]
        options = {"ftol": 1e-15, "gtol": 1e-13}
        return scipy.optimize.minimize(
            lambda v: tuple(a / size for a in objective(v)),
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options=options,
        )

    reached = least([(a, a) for a in start[: 2 * x.size]], start)
    best = least([(0, None)] * (2 * x.size), reached.x)
    scale = best.fun
    if kind == "Huber":  # the outlier's own loss is the constant
        scale -= delta * max(abs(y[0] - origin) - 30 * delta, 0) / N / size
    return solution, (reached.fun - best.fun) / scale


def graphical_error(dtype, rng):
    """The same for a graphical lasso that is built around its solution."""
    edges = np.triu(rng.normal(size=(P, P)) * (rng.random((P, P)) < 0.6), 1)
    best = edges + edges.T
    best += np.eye(P) * (0.3 - np.linalg.eigvalsh(best)[0])
    slack = np.triu(np.where(edges == 0, rng.uniform(-1, 1, (P, P)), np.sign(edges)), 1)
    unit, strength = 10 ** rng.uniform(-6, 6), 10 ** rng.uniform(-2.5, -1.3)
    if rng.random() < 0.3:  # the optimum is then zero
        unit = np.exp(np.linalg.slogdet(best)[1] / P - 1)
    S = (unit * (np.linalg.inv(best) - strength * (slack + slack.T))).astype(dtype)
    solution = jax.jit(graphical_lasso)(S, dtype(unit * strength))

    def objective(X):
        penalty = unit * strength * (abs(X).sum() - np.trace(X))
        return (S * X).sum() - np.linalg.slogdet(X)[1] + penalty

    return solution, (objective(np.asarray(solution.x, float)) - objective(best / unit)) / P * 2


def outcomes(kind, dtype, number):
    counts = collections.Counter()
    for seed in range(number):
        rng = np.random.default_rng(seed)
        solution, error = (
            linear_error(kind, dtype, rng) if kind != "graphical" else graphical_error(dtype, rng)
        )
        status = jp.Status(int(solution.status)).name
        counts["false" if solution.converged and not error <= PROMISE[dtype] else status] += 1
    return counts


@each_dtype
@pytest.mark.parametrize("kind", KINDS)
def test_no_false_converged(kind, dtype, without_engine):
    counts = outcomes(kind, dtype, 20)
    assert counts["false"] == 0
    # float32 cannot resolve a loss beside a huge constant or outlier, and says so.
    limited = dtype == np.float32 and kind in ("callable", "Huber")
    assert counts["CONVERGED"] >= (18 if limited else 20), counts


@each_dtype
@pytest.mark.parametrize("kind", LOSSES)
def test_no_false_converged_in_the_engine(kind, dtype, engine):
    assert outcomes(kind, dtype, 30) == {"CONVERGED": 30}


@pytest.mark.parametrize(
    "solver", [None, jp.solvers.ProxNewton(), jp.solvers.FISTA(), jp.solvers.FaRSA()]
)
def test_large_counts_in_float32(solver):
    X, y = np.float32([[0], [0], [1], [1]]), np.array([20000, 20000, 21000, 21000])
    solution = jp.minimize(Poisson(X, y, fit_intercept=True), L1(0.01), solver=solver)
    # Each half of the rows is fitted by its mean, moved by twice the strength.
    rates = np.repeat([20000.02, 20999.98], 2)
    best = np.log(rates[2] / rates[0])
    assert solution.converged
    assert_allclose(solution.x, [best], rtol=1e-4)
    value = np.mean(rates - y * np.log(rates)) + 0.01 * best
    assert_allclose(solution.value, value, rtol=1e-6)
    assert solution.gap >= solution.value - value


def test_large_counts_in_a_callable():
    X, y = jnp.float32([[0], [0], [1], [1]]), jnp.float32([20000, 20000, 20100, 20100])

    def loss(p):
        z = X @ p["w"] + p["b"]
        return jnp.mean(jnp.exp(z) - y * z)

    start = {"w": np.zeros(1, np.float32), "b": np.float32(np.log(20050))}
    solution = jax.jit(lambda: jp.minimize(loss, {"w": L1(0.01), "b": None}, start))()
    # The parameters are right to a tenth of `tol`, beside the intercept of 10.
    assert_allclose(solution.x["w"], [np.log(20100 / 20000)], atol=1e-4)


@each_solver
@pytest.mark.parametrize("kind", [Squared, Huber])
@pytest.mark.sampled(2)
def test_a_target_far_from_zero(kind, solver):
    for seed in range(10):
        X, y = (a.astype(np.float32) for a in sample(50, 5, seed))
        far = y + np.float32(1000)
        near, shifted = (
            jp.minimize(kind(X, target, fit_intercept=True), L1(0.05), solver=solver)
            for target in (far - np.float32(1000), far)
        )
        assert shifted.converged
        assert_allclose(shifted.value, near.value, rtol=1e-4)
        if kind is Squared:
            assert_allclose(shifted.value, lasso_optimum(X, far - 1000.0, 0.05, True), rtol=1e-4)


def test_cross_validation_ranks_large_counts_by_their_deviance():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 6))
    y = rng.poisson(1e6 * np.exp(1e-3 * X[:, 0]))
    strengths = np.geomspace(1000, 10, 8)
    single, double = (
        jp.cross_validate(
            Poisson(X.astype(dtype), y, fit_intercept=True), L1(1), strengths, folds=3
        )
        for dtype in (np.float32, np.float64)
    )
    assert single.converged
    assert_allclose(single.best_strength, strengths[np.argmin(double.mean_scores)], rtol=1e-6)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for kind in KINDS:
        for dtype in (np.float64, np.float32):
            counts = outcomes(kind, dtype, int(sys.argv[1]) // (2 * len(KINDS)))
            print(kind, dtype.__name__, dict(counts), flush=True)
