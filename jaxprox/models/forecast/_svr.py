"""Kernel support vector regression with several outputs, through its dual."""

from typing import NamedTuple

import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array, lax

from jaxprox._base import fori_loop, matmul, while_loop
from jaxprox._driver import Status
from jaxprox.penalties import L1, Bounded
from jaxprox.prox import soft_threshold
from jaxprox.solvers import Problem, Sensitivity, at_optimum

_BLOCK, _RELAXATION = 10, 1.7
_LEAST_RHO = 1e-3  # beside the kernel's diagonal of 1, so that float32 can factor the sum


class _Iterate(NamedTuple):
    A: Array
    scaled_dual: Array
    value: Array
    gap: Array
    steps: Array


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
    last = _admm(*lax.stop_gradient((K, Y, live, C, epsilon, tol)), max_steps)
    status = jnp.where(last.gap <= tol * last.value, Status.CONVERGED, Status.MAX_STEPS)
    status = jnp.where(jnp.isfinite(last.gap), status, Status.NON_FINITE).astype(jnp.int32)
    status = jnp.where(jnp.isnan(C + epsilon + tol), jnp.int32(Status.INVALID_INPUT), status)
    problem = Problem(_dual, Bounded(L1(epsilon), -C, C), args=(K, Y))
    A = at_optimum(Sensitivity(inexact=False), problem, last.A, None, -last.value)[0]
    A -= weights[:, None] * A.sum(axis=0, keepdims=True)
    return A, offsets - matmul(means, A), status, last.steps


def _dual(A: Array, K: Array, Y: Array) -> Array:
    return jnp.sum(A * (matmul(K, A) / 2 - Y))


def _admm(
    K: Array, Y: Array, live: Array, C: Array, epsilon: Array, tol: Array, max_steps: Array
) -> _Iterate:
    """All outputs share one inverse of `K + ρ I`, so the kernel's condition costs few steps.

    Reference: Boyd, Parikh, Chu, Peleato and Eckstein, "Distributed Optimization and Statistical
    Learning via the Alternating Direction Method of Multipliers".
    """
    # A residual is about `ρ` times its dual variable.
    typical = epsilon + jnp.abs(Y).sum() / (8 * jnp.maximum(live.sum(), 1) * Y.shape[1])
    rho, identity = (
        jnp.clip(jnp.nan_to_num(typical / C), _LEAST_RHO, 1e3),
        jnp.eye(len(K), dtype=K.dtype),
    )
    inverse = jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(K + rho * identity), identity)

    def step(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        A, U = pair
        shifted = A + _RELAXATION * (matmul(inverse, Y + rho * (A - U)) - A) + U
        A = jnp.clip(soft_threshold(shifted, epsilon / rho), -C, C)
        return A, shifted - A

    def advance(old: _Iterate) -> _Iterate:
        number = jnp.minimum(_BLOCK, max_steps - old.steps)
        A, U = fori_loop(jnp.int32(0), number, step, (old.A, old.scaled_dual))
        residuals = Y - matmul(K, A)
        gaps = (
            C * jnp.maximum(jnp.abs(residuals) - epsilon, 0) + epsilon * jnp.abs(A) - A * residuals
        )
        value = jnp.sum(A * (Y + residuals) / 2 - epsilon * jnp.abs(A))
        return _Iterate(A, U, value, gaps.sum(), old.steps + number)

    zeros, nothing = jnp.zeros_like(Y), jnp.zeros_like(rho)
    first = _Iterate(zeros, zeros, nothing, nothing + 1, jnp.int32(0))
    return while_loop(lambda at: (at.gap > tol * at.value) & (at.steps < max_steps), advance, first)
