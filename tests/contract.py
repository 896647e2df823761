"""Problems with a known optimum, and what every solver owes on them."""

import functools

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse

import jaxprox as jp
from tests.reference import PROMISE, build, mean_loss, penalty_pair, solve, targets

N, P = 40, 12


def times(x, X):
    return X @ x


@functools.cache
def problem(kind, matrix, shape, outputs, penalty_kind, intercept, with_offset=False):
    """The optimum by cvxpy, and a function that builds the same problem for jaxprox."""
    rng, (n, p) = np.random.default_rng(0), shape
    X = rng.normal(0.2, size=shape) * (rng.random(shape) < (0.4 if matrix == "sparse" else 1))
    y = targets(kind, X[:, :5] @ rng.normal(size=(5, *outputs)), rng)
    weights, v = rng.uniform(0.5, 2, n), cp.Variable((p, *outputs))
    penalty, expression, constraints = penalty_pair(penalty_kind, v, rng, strength=0.05)
    z = X @ v + (np.ones((n, 1)) @ cp.Variable((1, *outputs)) if intercept else 0)
    offset = rng.normal(size=z.shape) if with_offset else None
    z = z + offset if with_offset else z
    optimum = solve(mean_loss(kind, z, y, weights) + expression, constraints)

    def make_loss(dtype):
        data = scipy.sparse.csr_array(X.astype(dtype)) if matrix == "sparse" else X.astype(dtype)
        if matrix == "operator":
            data = jp.linalg.LinearOperator(times, shape, args=(data,), dtype=dtype)
        return build(kind, data, y, sample_weight=weights, fit_intercept=intercept, offset=offset)

    return make_loss, penalty, optimum


def check(loss, penalty, optimum, solver, dtype, x0=None, args=()):
    slack = 2e-8 * abs(optimum)  # cvxpy's own error

    def run(**options):
        return jp.minimize(loss, penalty, x0, solver=solver, args=args, **options)

    solution = run()
    assert solution.converged and solution.status == jp.Status.CONVERGED
    assert solution.value.dtype == dtype
    assert all(np.finfo(leaf.dtype).dtype == dtype for leaf in jax.tree.leaves(solution.x))
    assert abs(solution.value - optimum) <= PROMISE[dtype] * abs(optimum) + slack
    for steps in (0, 1, 2, 3):
        with pytest.warns(jp.ConvergenceWarning):
            early = run(max_steps=steps, tol=0.0)
        assert early.status == jp.Status.MAX_STEPS and early.num_steps == steps
        assert np.isfinite(early.value) and np.isnan(early.gap) == np.isnan(solution.gap)
        assert np.isnan(solution.gap) or early.gap >= early.value - optimum - slack
    return solution


@functools.cache
def planted(seed, free):
    """A weighted lasso built around its solution, so that the optimum is known exactly.

    The entries of X are float32 numbers. The first `free` coordinates have no penalty.
    """
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(N, P)) + 10 ** rng.uniform(-1, 2) * rng.normal(size=(N, 1))
    units = 10 ** (rng.uniform(-3, 3) + rng.uniform(0, 3) * rng.uniform(-1, 1, P))
    if seed % 3 == 2:  # a repeated, a constant and an empty column, and few distinct rows
        one, other, constant, empty = rng.choice(P, 4, replace=False)
        X[:, other], units[other], X[:, constant], X[:, empty] = X[:, one], units[one], 1, 0
        X = X[np.arange(N) % rng.choice([1, 5, N])]
    X = (X * units).astype(np.float32).astype(float)
    unit_of_y = 10 ** rng.uniform(-4, 4)
    residual = unit_of_y * rng.normal(size=N)
    basis = np.linalg.qr(X[:, :free])[0]
    residual -= basis @ (basis.T @ residual)
    pull, active = X.T @ residual / N, (np.arange(P) < free) | (rng.random(P) < 0.5)
    x = active * np.sign(pull) * rng.random(P) * unit_of_y / units
    weights = abs(pull) * np.where(active, 1, 1 + rng.random(P)) * (np.arange(P) >= free)
    return X, X @ x + residual, weights, x


def honest_solves(fit, dtype, free, has_gap=True):
    """How many of 60 planted problems converge. Fails on a false `converged` or `gap`."""
    converged = 0
    for seed in range(60):
        X, y, weights, best = planted(seed, free(seed))
        y, weights = y.astype(dtype), weights.astype(dtype)
        solution = fit(X.astype(dtype), y, weights)
        reached, optimum = (
            np.mean((X @ x - y) ** 2) / 2 + weights @ abs(x)
            for x in (np.asarray(solution.x, float), best)
        )
        assert np.isfinite(reached), seed
        assert solution.gap >= reached - optimum if has_gap else np.isnan(solution.gap), seed
        if solution.converged:
            assert reached <= optimum * (1 + PROMISE[dtype]), seed
            converged += 1
    return converged
