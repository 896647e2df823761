"""Kernel support vector regression with several outputs, through its dual."""

import jax.numpy as jnp
from jax import Array

from jaxprox._base import matmul
from jaxprox._driver import minimize
from jaxprox.penalties import L1, Bounded
from jaxprox.solvers import FISTA


def svr(
    K: Array, Y: Array, live: Array, C: Array, epsilon: Array, tol: Array, max_steps: Array
) -> tuple[Array, Array, Array, Array]:
    """`(A, b, status, steps)` such that `f = K @ A + b` fits the `live` rows of each column of `Y`.

    `f` minimises `½‖f‖² + C Σ max(|y − f| − ε, 0)` among the functions that have the mean of `y`
    on those rows. Fixing the mean takes the largest eigenvalue out of `K`, and the dual's equality.
    """
    live = live.astype(K.dtype)
    weights = live / jnp.maximum(live.sum(), 1)
    means, offsets = matmul(weights, K), matmul(weights, Y)
    K = (K - means[None] - means[:, None] + matmul(means, weights)) * live[None] * live[:, None]
    Y = (Y - offsets[None]) * live[:, None]
    penalty = Bounded(L1(epsilon), -C, C)
    fit = minimize(
        _dual, penalty, jnp.zeros_like(Y), args=(K, Y), solver=FISTA(), tol=tol, max_steps=max_steps
    )
    A = fit.x - weights[:, None] * fit.x.sum(axis=0, keepdims=True)
    return A, offsets - matmul(means, A), fit.status, fit.num_steps


def _dual(A: Array, K: Array, Y: Array) -> Array:
    return jnp.sum(A * (matmul(K, A) / 2 - Y))
