"""The scale of each coordinate of a symmetric matrix that is known only by its products."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._base import fori_loop, random_probe

_ROUNDS = 6  # each halves the logarithm of the error
_PROBES = 3


def estimate_diagonal(matvec: Callable[[Array], Array], like: Array, if_zero: Array) -> Array:
    """A positive `D` such that the rows of `D^-½ A D^-½` have norms near 1.

    It equals the diagonal where `A` is diagonal, and stands in for it as a preconditioner. A zero
    matrix has no scale of its own, and gets `if_zero`.

    Reference: Bradley and Murray, "Matrix-Free Approximate Equilibration".
    """
    eps = jnp.finfo(like.dtype).eps

    def improve(turn: Array, diagonal: Array) -> Array:
        # A row of zeros is probed no more: its huge scale would swamp the others with rounding.
        scale = jnp.where(diagonal > 0, lax.rsqrt(diagonal), 0)

        def add_probe(probe: Array, norms: Array) -> Array:
            vector = random_probe(like, _PROBES * turn + probe + 1)
            return jnp.hypot(norms, scale * matvec(scale * vector))

        norms = fori_loop(0, _PROBES, add_probe, jnp.zeros_like(like)) / _PROBES**0.5
        return diagonal * norms

    diagonal = fori_loop(0, _ROUNDS, improve, jnp.ones_like(like))
    return jnp.where(diagonal.max() > 0, jnp.maximum(diagonal, eps**4 * diagonal.max()), if_zero)
