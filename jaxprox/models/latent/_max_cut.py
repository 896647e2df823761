"""The binary vector that best follows a low-rank quadratic form."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._base import fori_loop, matmul

_RANK, _RELAXED_STEPS = 8, 20
_ROUNDINGS, _BINARY_STEPS = 16, 6


def best_subset(A: Array, key: Array) -> Array:
    """About `argmax ‖Aᵀz‖` over `z` in {0, 1}ᴺ, by products with `A` alone.

    With `v = 2z − 1` and one more sign for the linear term, this is MAX-CUT. Its semidefinite
    relaxation gives each sign a unit vector, and random hyperplanes round those.
    """
    signed = jnp.vstack([A.sum(axis=0), A])

    # Generalised power method: the form is convex, so updating all vectors at once is an ascent.
    def power_step(_: Array, vectors: Array) -> Array:
        gradient = matmul(matmul(vectors, signed), signed.T)
        norms = jnp.linalg.norm(gradient, axis=0, keepdims=True)
        return jnp.where(norms > 0, gradient / norms, vectors)

    def climb(_: Array, subsets: Array) -> Array:
        return (matmul(matmul(subsets, A), A.T) > 0).astype(A.dtype)

    # Both arrays come from one call of the generator, which is slow to compile.
    draws = jax.random.normal(key, (_RANK, _ROUNDINGS + len(signed)), A.dtype)
    normals, start = draws[:, :_ROUNDINGS].T, draws[:, _ROUNDINGS:]
    vectors = fori_loop(0, _RELAXED_STEPS, power_step, start / jnp.linalg.norm(start, axis=0)[None])
    sides = matmul(normals, vectors) > 0
    subsets = fori_loop(0, _BINARY_STEPS, climb, (sides[:, 1:] == sides[:, :1]).astype(A.dtype))
    return subsets[jnp.sum(matmul(subsets, A) ** 2, axis=1).argmax()]
