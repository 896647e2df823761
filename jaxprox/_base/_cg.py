"""Conjugate gradients with a caller's stopping rule."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox._base._arrays import divided, inner
from jaxprox._base._control import while_loop


class Iterate(NamedTuple):
    """
    Attributes:
        size: `rᵀ D⁻¹ r` for the residual `r` and the preconditioner `D`.
        gain: How much the last step lowered `½ xᵀAx − bᵀx`.
        total_gain: How much all steps did.
        indefinite: Whether a direction without positive curvature ended the iteration.
    """

    x: Array
    residual: Array
    direction: Array
    size: Array
    gain: Array
    total_gain: Array
    steps: Array
    indefinite: Array


def conjugate_gradients(
    matvec: Callable[[Array], Array],
    rhs: Array,
    preconditioner: Array | Callable[[Array], Array],
    finished: Callable[[Iterate], Array],
    block: int = 1,
) -> Iterate:
    """Solve `matvec(x) = rhs` from zero. `finished` is asked after each step, and must end it.

    Without positive curvature in the very first direction, that direction is the result. The
    preconditioner is a diagonal, or a function that applies an approximate inverse.
    """

    def advance(old: Iterate) -> Iterate:
        product = matvec(old.direction)
        curvature = inner(old.direction, product)
        positive = curvature > 0
        length = jnp.where(positive, divided(old.size, curvature), jnp.where(old.steps == 0, 1, 0))
        residual = old.residual - length * product
        descent = _scaled(residual, preconditioner)
        size = inner(residual, descent)
        gain = length * old.size / 2
        return Iterate(
            x=old.x + length * old.direction,
            residual=residual,
            direction=descent + size / old.size * old.direction,
            size=size,
            gain=gain,
            total_gain=old.total_gain + gain,
            steps=old.steps + 1,
            indefinite=~positive,
        )

    def running(iterate: Iterate) -> Array:
        able = (iterate.size > 0) & ~iterate.indefinite
        return able & ((iterate.steps == 0) | ~finished(iterate))

    return while_loop(running, advance, first_iterate(rhs, preconditioner), block)


def first_iterate(rhs: Array, preconditioner: Array | Callable[[Array], Array]) -> Iterate:
    descent = _scaled(rhs, preconditioner)
    size = inner(rhs, descent)
    zero = jnp.zeros_like(size)
    return Iterate(jnp.zeros_like(rhs), rhs, descent, size, zero, zero, jnp.int32(0), size < 0)


def _scaled(residual: Array, preconditioner: Array | Callable[[Array], Array]) -> Array:
    return preconditioner(residual) if callable(preconditioner) else residual / preconditioner
