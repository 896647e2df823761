"""The graphical lasso as a problem for the JAX solvers, and what is known of it before a solve."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._base import Struct
from jaxprox._driver import Solution, Status
from jaxprox.losses import LogDet, diagonal_of, log_determinant, pack, unpack
from jaxprox.prox import weighted


class Existence(NamedTuple):
    """What is known of the optimum before a solve.

    Attributes:
        lower_bound: A lower bound on the optimum, which proves that there is one; or else `-inf`.
        unbounded: Whether the objective is proved to have no minimum.
    """

    lower_bound: Array
    unbounded: Array


class Setup(Struct):
    """The triangles of `S` and of the weights."""

    loss: LogDet
    weights: Array

    @property
    def on_diagonal(self) -> Array:
        return self.loss.multiplicity == 1

    def penalty_weights(self) -> Array:
        return self.loss.counts * self.weights

    def start(self, strength: Array, x0: Array | None) -> Array:
        """By default the best diagonal matrix."""
        if x0 is not None:
            return pack(x0.astype(self.weights.dtype))
        variances = self.loss.covariance + self._radius(strength)
        return jnp.where(self.on_diagonal, 1 / jnp.where(variances > 0, variances, 1), 0)

    def existence(self, strength: Array) -> Existence:
        """A solution exists exactly if some positive definite `V` has `|V − S| ≤ strength · w`.

        This tries `S`, with its off-diagonal part shrunk evenly and its diagonal raised.
        """
        loss, radius = lax.stop_gradient((self.loss, self._radius(strength)))
        V, off = loss.shrunk(radius), ~self.on_diagonal
        log_det = self._log_determinant(V, -1)  # so that rounding cannot make V seem definite
        found = jnp.isfinite(log_det)
        unbounded = jnp.any(~off & (V <= 0)) | (jnp.all(radius == 0) & ~found)
        return Existence(jnp.where(found, log_det + self.loss.order, -jnp.inf), unbounded)

    def ray_weights(self, strength: Array) -> Array:
        """Weights that keep the test for unboundedness from accepting a ray with penalised entries.

        With a semidefinite `S` the objective grows along such a ray, however weak the penalty.
        """
        S, radius = lax.stop_gradient((self.loss.covariance, self._radius(strength)))
        S += jnp.where(self.on_diagonal, radius, 0)
        semidefinite = jnp.isfinite(self._log_determinant(S, 1))
        roots = jnp.sqrt(jnp.abs(diagonal_of(S)))
        units = self.loss.counts * pack(jnp.outer(roots, roots))
        return jnp.where(semidefinite & (radius > 0), units, 0)

    def restore(self, solution: Solution, existence: Existence) -> Solution:
        """The solution as a matrix. One that cannot exist is NON_FINITE."""
        value = lax.stop_gradient(solution.value)
        absent = existence.unbounded & (solution.status != Status.INVALID_INPUT)
        rounding = 4 * jnp.finfo(value.dtype).eps * (jnp.abs(value) + self.loss.order)
        gap = jnp.minimum(solution.gap, jnp.abs(value - existence.lower_bound) + rounding)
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

    def _radius(self, strength: Array) -> Array:
        """Of the dual's box around `S`."""
        return weighted(strength.astype(self.weights.dtype), self.weights)
