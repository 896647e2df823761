"""Symmetric linear systems that need not be definite."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox._base._arrays import inner
from jaxprox._base._control import while_loop


class _Lanczos(NamedTuple):
    """Pairs hold the older entry first. The last Givens rotations are `cos` and `sin`."""

    x: Array
    basis: tuple[Array, Array]
    directions: tuple[Array, Array]
    cos: tuple[Array, Array]
    sin: tuple[Array, Array]
    beta: Array
    residual: Array
    singular: Array
    steps: Array


def minimal_residual(
    matvec: Callable[[Array], Array],
    rhs: Array,
    finished: Callable[[Array, Array, Array], Array],
    flat: Array,
) -> tuple[Array, Array, Array]:
    """MINRES for a matrix of norm about 1. Returns `x`, the norm of its residual and the steps.

    `finished` gets those three, and must end it. The norm is that of a recurrence, so it drifts.
    Eigenvalues below `flat` count as zero.

    Reference: Paige and Saunders, "Solution of Sparse Indefinite Systems of Linear Equations".
    """

    def advance(old: _Lanczos) -> _Lanczos:
        (earlier, v), (c0, c1), (s0, s1) = old.basis, old.cos, old.sin
        image = matvec(v) - old.beta * earlier
        alpha = inner(v, image)
        image -= alpha * v
        beta = jnp.sqrt(inner(image, image))
        below = c1 * alpha - c0 * s1 * old.beta
        # Rounding leaves a part of `rhs` outside the range, to which a step must not respond.
        singular = jnp.hypot(below, c1 * beta) <= flat
        pivot = jnp.where(singular, jnp.inf, jnp.hypot(below, beta))
        above = s1 * alpha + c0 * c1 * old.beta
        direction = (v - s0 * old.beta * old.directions[0] - above * old.directions[1]) / pivot
        cos, sin = below / pivot, beta / pivot
        return _Lanczos(
            x=old.x + cos * old.residual * direction,
            basis=(v, image / jnp.where(beta > 0, beta, 1)),
            directions=(old.directions[1], direction),
            cos=(c1, cos),
            sin=(s1, sin),
            beta=beta,
            residual=jnp.where(singular, 1, -sin) * old.residual,
            singular=singular,
            steps=old.steps + 1,
        )

    def running(at: _Lanczos) -> Array:
        return (at.residual != 0) & ~at.singular & ~finished(at.x, jnp.abs(at.residual), at.steps)

    size, zeros = jnp.sqrt(inner(rhs, rhs)), jnp.zeros_like(rhs)
    zero, unit = jnp.zeros_like(size), jnp.where(size > 0, size, 1)
    rotations = (zero + 1, zero + 1), (zero, zero)
    first = zeros, (zeros, rhs / unit), (zeros, zeros), *rotations, zero, size
    last = while_loop(running, advance, _Lanczos(*first, jnp.bool_(False), jnp.int32(0)))
    return last.x, jnp.abs(last.residual), last.steps
