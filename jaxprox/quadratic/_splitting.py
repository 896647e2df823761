"""ADMM on the Newton model of a log determinant, for a nearly singular matrix."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxprox._base import fori_loop, matmul, while_loop
from jaxprox.losses import pack, unpack
from jaxprox.quadratic._stopping import Goal

# As in the engine's `covariance/splitting.cc`. `_RHO` is for a matrix with a unit diagonal.
_RHO, _RELAXATION = 4.0, 1.7
_STEPS_PER_CHECK, _MAX_CHECKS = 10, 100


class _Progress(NamedTuple):
    """`U` is a subgradient of the penalty at `Z`."""

    Z: Array
    U: Array
    best: Array
    gain: Array
    checks: Array
    done: Array


def admm(x: Array, gradient: Array, reach: Array, goal: Goal) -> tuple[Array, Array]:
    """Minimise `tr(G D) + ½ tr((X⁻¹ D)²) + Σ reach_ij |X_ij + D_ij|`, given as triangles.

    Returns `X + D`, and whether it met the goal. The Hessian is diagonal in the eigenvectors of
    `X`, so the smooth half of a step is exact, and directions of huge curvature act as constraints.

    Reference: Boyd and others, "Distributed Optimization and Statistical Learning via the
    Alternating Direction Method of Multipliers".
    """
    X = unpack(x)
    deviations = jnp.sqrt(jnp.diag(X))
    units = jnp.outer(deviations, deviations)
    X, G, reach = X / units, unpack(gradient) * units, unpack(reach) * units
    values, Q = jnp.linalg.eigh(X, symmetrize_input=False)
    values = jnp.maximum(values, jnp.finfo(x.dtype).eps)
    hessian_diagonal = 1 / jnp.outer(values, values)

    def rotated(M: Array, Q: Array) -> Array:
        return matmul(Q.T, matmul(M, Q))

    def advance(_: Array, old: tuple[Array, Array]) -> tuple[Array, Array]:
        Z, U = old
        move = rotated(rotated(_RHO * (Z - X) - G - U, Q) / (hessian_diagonal + _RHO), Q.T)
        V = _RHO * (Z + _RELAXATION * (X - Z + (move + move.T) / 2)) + U
        return (V - V.clip(-reach, reach)) / _RHO, V.clip(-reach, reach)

    def check(old: _Progress) -> _Progress:
        Z, U = fori_loop(0, _STEPS_PER_CHECK, advance, (old.Z, old.U))
        move, rise = rotated(Z - X, Q), jnp.abs(Z) - jnp.abs(X)
        penalty = jnp.where(rise == 0, 0, reach) * rise
        gain = -jnp.sum(G * (Z - X) + hessian_diagonal * move**2 / 2 + penalty)
        gap = jnp.sum((hessian_diagonal * move + rotated(G + U, Q)) ** 2 / hessian_diagonal) / 2
        best, most = optax.tree.where(gain > old.gain, (Z, gain), (old.best, old.gain))
        return _Progress(Z, U, best, most, old.checks + 1, gap <= goal.allowance(gain))

    U = (_RHO * X - G).clip(-reach, reach)
    first = _Progress(X, U, X, jnp.zeros_like(x[0]), jnp.int32(0), jnp.bool_(False))
    last = while_loop(lambda at: ~at.done & (at.checks < _MAX_CHECKS), check, first)
    return jnp.where(last.gain > 0, pack(last.best * units), x), last.done
