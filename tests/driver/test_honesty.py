"""`converged` and `gap` keep their promises on badly scaled, collinear and degenerate data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from tests.contract import honest_solves
from tests.reference import each_dtype, each_solver, name_of

# Of 60, in float64 and float32. Methods without a Hessian give up on the worst scaled ones.
FEWEST = {"ProxNewton": (60, 55), "FaRSA": (60, 55), "LHAC": (54, 42), "FISTA": (44, 24)}


def squared(x, X, y):
    return jnp.mean((X @ x - y) ** 2) / 2


@each_dtype
@each_solver
@pytest.mark.parametrize("proof", ["gap", "free-terms", "callable"])
@pytest.mark.slow
def test_no_false_promise(proof, solver, dtype):
    @jax.jit
    def fit(X, y, weights):
        loss, args = (squared, (X, y)) if proof == "callable" else (jp.losses.Squared(X, y), ())
        penalty = jp.penalties.L1(1.0, weights)
        return jp.minimize(loss, penalty, jnp.zeros_like(X[0]), args=args, solver=solver)

    found = honest_solves(fit, dtype, lambda _: 3 * (proof == "free-terms"), proof != "callable")
    assert found >= FEWEST[name_of(solver)][dtype == np.float32]
