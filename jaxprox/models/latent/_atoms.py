"""Greedy minimisation of a squared loss plus the atomic norm of binary assignments."""

from numbers import Integral
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._base import (
    Struct,
    as_constant,
    as_reals,
    fori_loop,
    inspectable,
    matmul,
    require,
    scan,
)
from jaxprox.models.latent._max_cut import best_subset

_NEW = 1e-3  # a squared distance from a span that is more than rounding
_DESCENT = 0.1  # the fraction of the steps over which the strength falls to its value


class Additive(Struct):
    """Data that is explained by a sum over atoms, each a binary `z` with a vector of weights."""

    def residual_matrix(self, Z: Array, W: Array) -> Array:
        """The matrix `A` for which the gradient in the weights of any atom `z` is `−Aᵀz`."""
        raise NotImplementedError

    def corrected(self, Z: Array, W: Array, newest: Array, strength: Array) -> Array:
        """Weights with a lower objective than `W`, now that row `newest` of `Z` was chosen."""
        raise NotImplementedError


class Atoms(NamedTuple):
    """One atom a row. A row whose weights are zero is free."""

    Z: Array
    W: Array

    @staticmethod
    def empty(capacity: int, like: Array) -> "Atoms":
        return Atoms(*(jnp.zeros((capacity, size), like.dtype) for size in like.shape))

    def strongest(self, number: int) -> "Atoms":
        """By pivoted Gram-Schmidt, the atom with most weight outside the span of those chosen.

        Near copies of one atom share its weight, and only one of them is wanted.
        """
        weights = jnp.sum(self.W**2, axis=1)

        def choose(rest: Array, _: Array) -> tuple[Array, tuple[Array, Array]]:
            squares = jnp.sum(rest**2, axis=1)
            scores = jnp.where(squares > _NEW, weights * squares, 0)
            k = scores.argmax()
            along = matmul(rest, rest[k]) / jnp.maximum(squares[k], _NEW)
            chosen = self.Z[k], jnp.where(scores[k] > 0, self.W[k], 0)
            return rest - jnp.outer(along, rest[k]), chosen

        return Atoms(*scan(choose, self.Z, jnp.zeros(number))[1])


def checked_ratio(strength_ratio: Any) -> Array:
    name = "strength_ratio"
    _, ratio = inspectable(as_constant(as_reals(strength_ratio, name), name))
    valid = require((ratio > 0) & (ratio < 1), "strength_ratio must lie between 0 and 1.")
    return jnp.where(valid, ratio, jnp.nan)


def checked_steps(num_steps: int | None, default: int) -> int:
    if num_steps is not None and not (isinstance(num_steps, Integral) and num_steps >= 0):
        raise ValueError(f"num_steps must be a whole number of at least 0, not {num_steps!r}.")
    return default if num_steps is None else num_steps


def greedy_atoms(
    data: Additive, empty: Atoms, ratio: Array, num_steps: Array | int, key: Array
) -> Atoms:
    """Minimise `½‖error‖² + μ Σ ‖W_k‖` over all 2ᴺ atoms, of which `empty` can hold a few.

    That is the thesis's estimator with each atom's coefficient `c` minimised out, since
    `τ‖W‖² / 2c + λc` is least at `√(2τλ) ‖W‖`. `μ` is `ratio` times what would keep all at zero.
    """

    def step(number: Array, carry: tuple[Atoms, Array]) -> tuple[Atoms, Array]:
        (Z, W), lambda_max = carry
        A = data.residual_matrix(Z, W)
        z = best_subset(A, jax.random.fold_in(key, number))
        lambda_max = jnp.where(number == 0, jnp.linalg.norm(matmul(z, A)), lambda_max)
        # An atom that is already there keeps its row and weights. A new one evicts the weakest.
        same = jnp.all(z[None] == Z, axis=1)
        row = jnp.where(same, -1, jnp.sum(W**2, axis=1)).argmin()
        # Unused atoms are cleared, since they would worsen the conditioning.
        Z = jnp.where(W.any(axis=1, keepdims=True), Z, 0).at[row].set(z)
        W = W.at[row].set(jnp.where(same[row], W[row], 0))
        # Continuation: the strength falls geometrically from `lambda_max` to its value.
        elapsed = jnp.asarray(number + 1, W.dtype) / (_DESCENT * jnp.asarray(num_steps, W.dtype))
        strength = lambda_max * ratio ** jnp.minimum(elapsed, 1)
        return Atoms(Z, data.corrected(Z, W, row, strength)), lambda_max

    return fori_loop(0, num_steps, step, (empty, jnp.zeros((), empty.W.dtype)))[0]
