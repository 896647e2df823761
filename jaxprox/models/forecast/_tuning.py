"""Choosing the kernel and `C` by the leave-one-out error of kernel ridge regression.

Reference: Rasmussen and Williams, "Gaussian Processes for Machine Learning", §5.4.2.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array, lax

from jaxprox._base import matmul, scan
from jaxprox.models.forecast._embedding import gaussian
from jaxprox.optim import prox_adam
from jaxprox.penalties import Box
from jaxprox.solvers import on_grid

FEWEST_WINDOWS, MOST_WINDOWS = 30, 512
DEFAULT_C, DEFAULT_GAMMA = 1.0, 0.2
_STEPS, _RATE = 25, 0.25
_FIRST_RIDGE, _RANGE = 0.05, 3.5  # each setting stays within a factor of e to this power


class Tuned(NamedTuple):
    """`weights` multiply the covariates."""

    C: Array
    gamma: Array
    weights: Array


def tuned(inputs: Array, targets: Array, covariates: int, gamma: Array | None) -> Tuned:
    """For windows whose targets do not overlap. They are on a grid, and so have no derivative."""
    inputs, targets, gamma = lax.stop_gradient(
        (inputs, targets - targets.mean(axis=0)[None], gamma)
    )
    past, identity = (
        inputs.shape[1] - covariates * targets.shape[1],
        jnp.eye(len(inputs), dtype=inputs.dtype),
    )
    inputs -= inputs.mean(axis=0)[None]

    def settings(logs: Array) -> tuple[Array, Array, Array]:
        width = DEFAULT_GAMMA * jnp.exp(logs[1]) if gamma is None else gamma
        return _FIRST_RIDGE * jnp.exp(logs[0]), width, jnp.exp(logs[2:])

    def error(logs: Array) -> Array:
        ridge, width, weights = settings(logs)
        weighted = (
            inputs
            * jnp.pad(jnp.tile(weights, targets.shape[1]), (past, 0), constant_values=1)[None]
        )
        K = gaussian(width * unit_of_distance(weighted), weighted, weighted) + ridge * identity
        inverse = lax.stop_gradient(
            jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(K), identity)
        )
        inverse = 2 * inverse - matmul(inverse, matmul(K, inverse))  # which has its derivative
        return jnp.abs(matmul(inverse, targets) / jnp.diagonal(inverse)[:, None]).mean()

    def advance(carry: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], tuple[Array, Array]]:
        logs, state = carry
        value, gradient = jax.value_and_grad(error)(logs)
        updates, state = optimizer.update(jnp.nan_to_num(gradient / value), state, logs)
        return (logs + updates, state), (jnp.nan_to_num(value, nan=jnp.inf), logs)

    optimizer, start = (
        prox_adam(_RATE, Box(-_RANGE, _RANGE), b1=0.5, eps=1e-3),
        jnp.zeros(2 + covariates, inputs.dtype),
    )
    errors, visited = scan(advance, (start, optimizer.init(start)), None, _STEPS)[1]
    ridge, width, weights = settings(visited[errors.argmin()])
    # The dual variables of the ridge regression are its residuals over `ridge`.
    C = jnp.clip(errors.min() / ridge, DEFAULT_C, 100)
    return Tuned(on_grid(C), on_grid(width), on_grid(weights))


def unit_of_distance(inputs: Array) -> Array:
    """The inverse of the mean squared distance between two rows."""
    spread = 2 * inputs.var(axis=0).sum()
    return 1 / jnp.where(spread > jnp.finfo(spread.dtype).eps, spread, 1)
