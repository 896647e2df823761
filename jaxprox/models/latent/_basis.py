"""Coordinates in which a mixture's functions are linear and its inputs are white."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._base import fori_loop, matmul

Kernel = Callable[[Array, Array], Array]


def whitening(X: Array) -> Array:
    """`B` such that `X @ B` has orthogonal columns of mean square 1, or zeros beyond its rank."""
    norms = jnp.linalg.norm(X, axis=0)
    norms = jnp.where(norms > 0, norms, 1)
    _, values, right = jnp.linalg.svd(X / norms[None], full_matrices=False)
    kept = values > 100 * jnp.finfo(X.dtype).eps * values[0]
    return right.T / norms[:, None] * jnp.where(kept, len(X) ** 0.5 / values, 0)[None]


def landmarks(kernel: Kernel, X: Array, rank: int) -> tuple[Array, Array]:
    """The pivots of a Cholesky factorisation of the kernel, and which of them add anything."""
    diagonal = jax.vmap(lambda x: kernel(x[None], x[None])[0, 0])(X)
    noise = 100 * jnp.finfo(X.dtype).eps * diagonal.max()

    def pivot(k: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        factor, left, chosen, useful = carry
        new = left[j := left.argmax()] > noise
        column = kernel(X, X[j][None])[:, 0] - matmul(factor[:, j], factor)
        column = jnp.where(new, column / jnp.sqrt(left[j]), 0)
        factor, left = factor.at[k].set(column), left - column**2
        return factor, left, chosen.at[k].set(j), useful.at[k].set(new)

    factor = jnp.zeros((rank, len(X)), diagonal.dtype)
    start = factor, diagonal, jnp.zeros(rank, int), jnp.zeros(rank, bool)
    _, _, chosen, useful = fori_loop(0, rank, pivot, start)
    return X[chosen], useful
