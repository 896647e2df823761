"""The engine and the JAX solver owe the same on every problem, with cvxpy as the judge."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import jaxprox as jp
from jaxprox import penalties
from tests.contract import check, planted, problem
from tests.reference import (
    PROMISE,
    build,
    each_dtype,
    mean_loss,
    penalty_pair,
    sample,
    solve,
    targets,
)

LOSSES = ["Squared", "Huber", "Poisson", "Logistic", "SquaredHinge", "Multinomial"]
PENALTIES = [
    "L1", "WeightedL1", "NonnegativeL1", "SquaredL2", "ElasticNet", "GroupL2", "RowL2",
    "SparseGroup", "Box", "Bounded", "None",
]  # fmt: skip


@pytest.mark.parametrize(
    ("kind", "matrix", "shape", "outputs", "penalty", "intercept", "dtype"),
    [
        ("Logistic", "sparse", (30, 60), (), "WeightedL1", True, np.float64),
        ("Huber", "dense", (40, 12), (2,), "GroupL2", True, np.float32),
        ("Multinomial", "dense", (40, 12), (3,), "ElasticNet", True, np.float64),
        ("Logistic", "sparse", (30, 60), (), "TreeNorm", True, np.float32),
        ("Squared", "dense", (40, 12), (2,), "SLOPE", False, np.float64),
    ],
)
def test_optima_and_early_gaps(kind, matrix, shape, outputs, penalty, intercept, dtype, each_form):
    make_loss, penalty, optimum = problem(kind, matrix, shape, outputs, penalty, intercept)
    check(make_loss(dtype), penalty, optimum, None, dtype)


def drawn(seed, kind, penalty_kind, with_offset=False):
    """A loss, a penalty, a start, and cvxpy's optimum and objective."""
    rng = np.random.default_rng([seed, 1])
    outputs = (3,) if kind == "Multinomial" or rng.random() < 0.25 else ()
    if penalty_kind in ("Bounded", "RowL2") and kind != "Multinomial":
        outputs = (2,) * (penalty_kind == "RowL2")
    elif penalty_kind == "Bounded":
        penalty_kind = "Box"
    outputs = () if kind == "Cox" else outputs
    n, p = (90, 6) if penalty_kind == "None" else [(60, 12), (30, 50), (40, 110)][rng.integers(3)]
    X = rng.normal(0.3, size=(n, p)) + rng.choice([0, 2]) * rng.normal(size=(n, 1))
    X = (X * (rng.random((n, p)) < rng.choice([0.3, 1]))).astype(np.float32).astype(float)
    y = targets(kind, X[:, :5] @ rng.normal(0, 0.15, size=(5, *outputs)), rng)
    y = y.astype(np.float32).astype(float) if y.dtype == float else y
    weights = rng.integers(0, 4, n) + (np.arange(n) < 20) if rng.random() < 0.5 else None
    v, intercept = cp.Variable((p, *outputs)), bool(rng.random() < 0.6)
    penalty, term, constraints = penalty_pair(penalty_kind, v, rng, 10 ** rng.uniform(-2.5, -0.7))
    z = X @ v + (np.ones((n, 1)) @ cp.Variable((1, *outputs)) if intercept else 0)
    offset = rng.normal(size=z.shape).astype(np.float32) if with_offset else None
    z = z + offset if with_offset else z
    optimum = solve(mean_loss(kind, z, y, weights) + term, constraints)
    dtype = np.float32 if rng.random() < 0.3 else np.float64
    X = scipy.sparse.csr_array(X.astype(dtype)) if rng.random() < 0.5 else X.astype(dtype)
    loss = build(kind, X, y, sample_weight=weights, fit_intercept=intercept, offset=offset)
    return loss, penalty, rng.normal(size=v.shape) if rng.random() < 0.3 else None, optimum


PAIRS = [(kind, penalty, False) for penalty in PENALTIES for kind in LOSSES]
PAIRS += [(kind, "L1", True) for kind in LOSSES]
PAIRS += [(kind, "PositiveGroupL2", False) for kind in LOSSES]
PAIRS += [
    (kind, penalty, bool(k % 2))
    for k, penalty in enumerate([*PENALTIES, "PositiveGroupL2"])
    for kind in ("Cox", "Gamma", "Quantile", "Tweedie")
]
COUPLED = ["TreeNorm", "SLOPE", "TotalVariation", "GroupLinf", "L1Ball", "L2Ball", "Simplex"]
PAIRS += [
    (kind, penalty, bool(k % 2))
    for k, penalty in enumerate(COUPLED)
    for kind in (*LOSSES, "Cox", "Gamma", "Quantile", "Tweedie")
]


@pytest.mark.parametrize("seed", range(len(PAIRS)))
def test_every_loss_with_every_penalty(seed, engine):
    loss, penalty, x0, optimum = drawn(seed, *PAIRS[seed])
    scale = max(abs(optimum), optimum - loss._constant())
    solution, slack = jp.minimize(loss, penalty, x0), 5e-8 * scale  # cvxpy's own error
    assert solution.converged
    assert abs(solution.value - optimum) <= PROMISE[loss.X.dtype.type] * scale + slack
    with warnings.catch_warnings(action="ignore"):
        for steps in (0, 1, 2):
            early = jp.minimize(loss, penalty, x0, max_steps=steps)
            assert early.gap >= early.value - optimum - slack


@each_dtype
@pytest.mark.parametrize("free", [0, 3])
@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csc_array])
def test_no_false_promise_on_degenerate_data(container, free, dtype, engine):
    converged = 0
    for seed in range(150):
        X, y, weights, best = planted(seed, free)
        y, weights = (a.astype(dtype) for a in (y, weights))
        with warnings.catch_warnings(action="ignore"):
            fit = jp.minimize(
                jp.losses.Squared(container(X.astype(dtype)), y), penalties.L1(1.0, weights)
            )
        reached, optimum = (
            np.mean((X @ x - y) ** 2) / 2 + weights @ abs(x)
            for x in (np.asarray(fit.x, float), best)
        )
        assert fit.gap >= reached - optimum, seed
        assert not fit.converged or reached <= optimum * (1 + PROMISE[dtype]), seed
        converged += bool(fit.converged)
    assert converged >= (150 if dtype == np.float64 else 140)


@pytest.mark.parametrize("kind", [penalties.MCP, penalties.SCAD])
@pytest.mark.parametrize("loss_kind", ["Squared", "Huber", "Poisson"])
def test_concave_penalties_end_at_a_fixed_point_of_the_prox(kind, loss_kind, engine):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(80, 40))
    y = targets(loss_kind, X[:, :4] @ [2, -2, 1, 0.3], rng)
    loss, penalty = getattr(jp.losses, loss_kind)(X, y, fit_intercept=True), kind(0.15)
    fit = jp.minimize(loss, penalty, tol=1e-12)
    z = X @ fit.x + loss.intercept(fit.x)
    slopes = {"Squared": z - y, "Huber": np.clip(z - y, -1, 1), "Poisson": np.exp(z) - y}[loss_kind]
    assert fit.x.any() and np.isnan(fit.gap)
    assert_allclose(penalty.prox(fit.x - 0.1 * slopes @ X / 80, 0.1), fit.x, atol=1e-6)
    assert_allclose(fit.value, loss(fit.x) + penalty(fit.x), rtol=1e-12)


@pytest.mark.parametrize("unit", [1e-50, 1e-9, 1e9, 1e50])
@pytest.mark.parametrize("free", [0, 2])
def test_the_units_of_the_columns_do_not_matter(unit, free, engine):
    (X, y), v, weights = sample(30, 60), cp.Variable(60), 1.0 * (np.arange(60) >= free)
    optimum = solve(mean_loss("Huber", X @ v + cp.Variable(), y) + 0.02 * weights @ cp.abs(v))
    loss = jp.losses.Huber(unit * X, y, fit_intercept=True)
    fit = jp.minimize(loss, penalties.L1(0.02 * unit, weights))
    assert fit.converged
    assert_allclose(fit.value, optimum, rtol=1e-6)
