"""The loss of the saturated model, which has a prediction of its own for each row."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._base import fori_loop

_STEPS, _RUNAWAY = 100, 2.0**80


def least_values(row_losses: Callable[[Array], Array], start: Array) -> Array:
    """The infimum of each entry of a convex function, or zero where it has none.

    A compass search needs no bracket, and steps back from an overflow.
    """

    def advance(_: Array, at: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        z, step, value = at
        trial = lax.stop_gradient(row_losses(z + step))
        better = (trial < value) & jnp.isfinite(trial)
        z, value = jnp.where(better, z + step, z), jnp.where(better, trial, value)
        return z, jnp.where(better, 2 * step, -step / 2), value

    first = start, jnp.ones_like(start), lax.stop_gradient(row_losses(start))
    z = fori_loop(0, _STEPS, advance, first)[0]
    bounded = jnp.abs(z) < _RUNAWAY
    return jnp.where(bounded, row_losses(jnp.where(bounded, z, start)), 0)
