"""`converged` and `gap` keep their promises on badly scaled, collinear and degenerate data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from tests.contract import planted
from tests.reference import PROMISE, each_dtype, each_solver


def squared(x, X, y):
    return jnp.mean((X @ x - y) ** 2) / 2


@each_dtype
@each_solver
@pytest.mark.parametrize("proof", ["gap", "free-terms", "callable"])
@pytest.mark.sampled(2)
@pytest.mark.slow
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
