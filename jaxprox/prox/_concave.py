"""MCP and SCAD: penalties that start like l1 and level off."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxprox._base import Flag, as_reals, inspectable, require
from jaxprox.prox._common import as_real_floats, as_threshold, of_one_rank

# How far the derivative stays at `t`, in units of `t`.
MCP_KNEE, SCAD_KNEE = 0, 1


class Folded(NamedTuple):
    """A function of `|x|` whose derivative is `t` up to `knee · t`, and zero from `gamma · t`."""

    t: Array
    gamma: Array
    knee: int

    @property
    def concavity(self) -> Array:
        return 1 / (self.gamma - self.knee)

    def value(self, size: Array) -> Array:
        t = self._finite_t
        reach = jnp.minimum(size, self.gamma * t)
        value = t * reach - self.concavity / 2 * jnp.maximum(reach - self.knee * t, 0) ** 2
        return jnp.where(jnp.isinf(self.t) & (size != 0), jnp.inf, value)

    def derivative(self, size: Array) -> Array:
        return jnp.clip(self.concavity * (self.gamma * self.t - size), 0, self.t)

    def prox(self, x: Array, step: Array) -> Array:
        t, size = self._finite_t, jnp.abs(x)
        knee, end, soft = self.knee * t, self.gamma * t, size - step * t
        convex = step * self.concavity < 1
        bent = knee + (soft - knee) / jnp.where(convex, 1 - step * self.concavity, 1)
        near = jnp.where(soft <= 0, 0, jnp.where(soft <= knee, soft, jnp.where(convex, bent, knee)))

        # After a long step the middle is concave, so the best point lies on one side of it.
        unit = jnp.where(t > 0, jnp.maximum(size, t), 1)
        scaled = self._replace(t=t / unit)

        def cost(v: Array) -> Array:
            return ((v - size) / unit) ** 2 / 2 + step * scaled.value(v / unit)

        kept = (size >= end) & (convex | (cost(size) <= cost(near)))
        return jnp.where(jnp.isinf(self.t), 0, jnp.where(kept, x, jnp.sign(x) * near))

    @property
    def _finite_t(self) -> Array:
        return jnp.where(jnp.isinf(self.t), 0, self.t)


def valid_gamma(gamma: Any, knee: int) -> Flag:
    gamma = inspectable(gamma)[1]
    valid = (gamma > knee + 1) & (gamma < jnp.inf)
    return require(valid, f"gamma must be finite and greater than {knee + 1}.")


def mcp(x: ArrayLike, t: ArrayLike, gamma: ArrayLike = 3.0, *, step: ArrayLike = 1.0) -> Array:
    """Firm thresholding: the prox of `step · Σ h(|x_j|)`, for `h′(u) = max(t − u / gamma, 0)`.

    `h` is not convex. The result is the global minimiser at any step.

    >>> mcp([0.5, -1.5, 4.0], 1.0, 2.0).tolist()
    [0.0, -1.0, 4.0]

    Reference: Zhang, "Nearly Unbiased Variable Selection under Minimax Concave Penalty".
    """
    return _prox(x, t, gamma, step, MCP_KNEE)


def scad(x: ArrayLike, t: ArrayLike, gamma: ArrayLike = 3.7, *, step: ArrayLike = 1.0) -> Array:
    """The prox of `step · Σ h(|x_j|)`, for `h′(u) = clip((gamma · t − u) / (gamma − 1), 0, t)`.

    `h` is not convex. The result is the global minimiser at any step.

    >>> scad([0.5, -1.5, 4.0], 1.0).tolist()
    [0.0, -0.5, 4.0]

    Reference: Fan and Li, "Variable Selection via Nonconcave Penalized Likelihood and its Oracle
    Properties".
    """
    return _prox(x, t, gamma, step, SCAD_KNEE)


def _prox(x: ArrayLike, t: ArrayLike, gamma: ArrayLike, step: ArrayLike, knee: int) -> Array:
    x, gamma = as_real_floats(x, "MCP and SCAD need"), as_reals(gamma, "gamma")
    valid_gamma(gamma, knee)
    x, t, gamma, step = of_one_rank(
        x, as_threshold(t, x), jnp.asarray(gamma, x.dtype), as_threshold(step, x, "step")
    )
    return Folded(t, gamma, knee).prox(x, step)
