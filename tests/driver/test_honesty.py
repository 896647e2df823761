"""`converged` and `gap` keep their promises on badly scaled, collinear and degenerate data."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from tests.reference import PROMISE, each_dtype, each_solver

N, P = 40, 12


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


def squared(x, X, y):
    return jnp.mean((X @ x - y) ** 2) / 2


@each_dtype
@each_solver
@pytest.mark.parametrize("proof", ["gap", "free-terms", "callable"])
def test_no_false_promise(proof, solver, dtype):
    @jax.jit
    def fit(X, y, weights):
        loss, args = (squared, (X, y)) if proof == "callable" else (jp.losses.Squared(X, y), ())
        penalty = jp.penalties.L1(1.0, weights)
        return jp.minimize(loss, penalty, jnp.zeros_like(X[0]), args=args, solver=solver)

    converged = 0
    for seed in range(60):
        X, y, weights, best = planted(seed, 3 * (proof == "free-terms"))
        y, weights = (a.astype(dtype) for a in (y, weights))
        solution = fit(X.astype(dtype), y, weights)
        reached, optimum = (
            np.mean((X @ x - y) ** 2) / 2 + weights @ abs(x)
            for x in (np.asarray(solution.x, float), best)
        )
        assert not solution.gap < reached - optimum, seed
        assert not solution.converged or reached <= optimum * (1 + PROMISE[dtype]), seed
        converged += bool(solution.converged)
    exact = isinstance(solver, jp.solvers.ProxNewton) and dtype == np.float64
    assert converged >= (60 if exact else 1)
