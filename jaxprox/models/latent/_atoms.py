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
from jaxprox._driver import minimize
from jaxprox.models.latent._max_cut import best_subset
from jaxprox.penalties import GroupL2
from jaxprox.solvers import FISTA

_CORRECTIVE_STEPS = 30
_NEW = 1e-3  # a squared distance from a span that is more than rounding
_DESCENT = 0.1  # the share of the steps over which the strength falls to its value


class Additive(Struct):
    """Data that is explained by a sum over atoms, each a binary `z` with a vector of weights."""

    def pulls(self, Z: Array, W: Array) -> Array:
        """The matrix `A` for which the gradient in the weights of any atom `z` is `−Aᵀz`."""
        raise NotImplementedError

    def restricted(self, Z: Array) -> Struct:
        """Half the squared error, as a function of `W`."""
        raise NotImplementedError


class Atoms(NamedTuple):
    """One atom a row. A row whose weights are zero is free."""

    Z: Array
    W: Array

    @staticmethod
    def empty(room: int, like: Array) -> "Atoms":
        return Atoms(*(jnp.zeros((room, size), like.dtype) for size in like.shape))

    def strongest(self, number: int) -> "Atoms":
        """In turn, the atom with most weight outside the span of those chosen.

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
    ratio = inspectable(as_constant(as_reals(strength_ratio, "strength_ratio"), "strength_ratio"))[
        1
    ]
    valid = require((ratio > 0) & (ratio < 1), "strength_ratio must lie between 0 and 1.")
    return jnp.where(valid, ratio, jnp.nan)


def checked_steps(num_steps: int | None, default: int) -> int:
    if num_steps is not None and not (isinstance(num_steps, Integral) and num_steps >= 0):
        raise ValueError(f"num_steps must be a whole number of at least 0, not {num_steps!r}.")
    return default if num_steps is None else num_steps


def greedy_atoms(
    data: Additive, empty: Atoms, ratio: Array, num_steps: Array | int, key: Array
) -> Atoms:
    """Minimise `½‖error‖² + μ Σ ‖W_k‖` over all 2ᴺ atoms, of which `empty` has room for a few.

    That is the thesis's estimator with each atom's coefficient `c` minimised out, since
    `τ‖W‖² / 2c + λc` is least at `√(2τλ) ‖W‖`. `μ` is `ratio` times what would keep all at zero.
    """
    first = data.pulls(*empty)
    top = jnp.linalg.norm(matmul(best_subset(first, key), first))

    def step(number: Array, atoms: Atoms) -> Atoms:
        z = best_subset(data.pulls(*atoms), jax.random.fold_in(key, number))
        weakest = jnp.sum(atoms.W**2, axis=1).argmin()
        known = jnp.all(z[None] == atoms.Z, axis=1).any()
        # Free rows are cleared, or they would stiffen the problem.
        Z = jnp.where(atoms.W.any(axis=1, keepdims=True), atoms.Z, 0).at[weakest].set(z)
        Z, W = jnp.where(known, atoms.Z, Z), jnp.where(known, atoms.W, atoms.W.at[weakest].set(0))
        elapsed = jnp.asarray(number + 1, top.dtype) / (
            _DESCENT * jnp.asarray(num_steps, top.dtype)
        )
        penalty = GroupL2(top * ratio ** jnp.minimum(elapsed, 1), None)
        fit = minimize(data.restricted(Z), penalty, W, solver=FISTA(), max_steps=_CORRECTIVE_STEPS)
        return Atoms(Z, fit.x)

    return fori_loop(0, num_steps, step, empty)
