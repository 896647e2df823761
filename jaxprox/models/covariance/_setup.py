"""The graphical lasso as a problem for the JAX solvers, and what is known of it before a solve."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._base import Struct
from jaxprox._driver import Solution, Status
from jaxprox.losses import LogDet, diagonal_of, log_determinant, pack, unpack
from jaxprox.prox import weighted


class Outlook(NamedTuple):
    """
    Attributes:
        floor: A lower bound on the optimum, which proves that there is one; or else `-inf`.
        hopeless: Whether there is surely none.
    """

    floor: Array
    hopeless: Array


class Setup(Struct):
    """The triangles of `S` and of the weights."""

    loss: LogDet
    weights: Array

    @staticmethod
    def of(S: Array, weights: Array, penalize_diagonal: bool) -> "Setup":
        weights = jnp.broadcast_to(weights.astype(S.dtype), S.shape)
        S, weights = (S + S.T) / 2, (weights + weights.T) / 2
        if not penalize_diagonal:
            weights = jnp.where(jnp.eye(len(S), dtype=bool), 0, weights)
        return Setup(LogDet(pack(S)), pack(weights))

    @property
    def on_diagonal(self) -> Array:
        return self.loss.multiplicity == 1

    def penalty_weights(self) -> Array:
        return self.loss.counts * self.weights

    def start(self, strength: Array, x0: Array | None) -> Array:
        """By default the best diagonal matrix."""
        if x0 is not None:
            return pack(x0.astype(self.weights.dtype))
        variances = self.loss.covariance + self._reach(strength)
        return jnp.where(self.on_diagonal, 1 / jnp.where(variances > 0, variances, 1), 0)

    def outlook(self, strength: Array) -> Outlook:
        """A solution exists exactly if some positive definite `V` has `|V − S| ≤ strength · w`.

        This tries `S`, with its off-diagonal part shrunk evenly and its diagonal raised.
        """
        loss, reach = lax.stop_gradient((self.loss, self._reach(strength)))
        V, off = loss.shrunk(reach), ~self.on_diagonal
        log_det = self._log_determinant(V, -1)  # rounding must not pass for proof
        found = jnp.isfinite(log_det)
        hopeless = jnp.any(~off & (V <= 0)) | (jnp.all(reach == 0) & ~found)
        return Outlook(jnp.where(found, log_det + self.loss.order, -jnp.inf), hopeless)

    def ray_weights(self, strength: Array) -> Array:
        """With a semidefinite `S`, any penalty at all stops a ray that has penalised entries."""
        S, reach = lax.stop_gradient((self.loss.covariance, self._reach(strength)))
        S += jnp.where(self.on_diagonal, reach, 0)
        semidefinite = jnp.isfinite(self._log_determinant(S, 1))
        roots = jnp.sqrt(jnp.abs(diagonal_of(S)))
        units = self.loss.counts * pack(jnp.outer(roots, roots))
        return jnp.where(semidefinite & (reach > 0), units, 0)

    def restore(self, solution: Solution, outlook: Outlook) -> Solution:
        """The solution as a matrix. One that cannot exist is NON_FINITE."""
        value = lax.stop_gradient(solution.value)
        absent = outlook.hopeless & (solution.status != Status.INVALID_INPUT)
        rounding = 4 * jnp.finfo(value.dtype).eps * (jnp.abs(value) + self.loss.order)
        gap = jnp.minimum(solution.gap, jnp.abs(value - outlook.floor) + rounding)
        return solution._replace(
            x=unpack(solution.x),
            gap=jnp.where(absent, jnp.nan, gap),
            status=jnp.where(absent, jnp.int32(Status.NON_FINITE), solution.status),
            converged=solution.converged & ~absent,
        )

    def _log_determinant(self, V: Array, sign: int) -> Array:
        """With the diagonal moved up or down by as much as rounding could matter."""
        margin = sign * 4 * self.loss.order * jnp.finfo(V.dtype).eps
        return log_determinant(jnp.where(self.on_diagonal, (1 + margin) * V, V))

    def _reach(self, strength: Array) -> Array:
        return weighted(strength.astype(self.weights.dtype), self.weights)
