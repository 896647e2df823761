"""When a method that ascends a dual has finished."""

import jax.numpy as jnp
from jax import Array

from jaxprox._base import Struct
from jaxprox._driver import Status
from jaxprox.models.extreme._inputs import Settings

RUNNING = -1
_PATIENCE = 10


class Verdict(Struct):
    """The state of one or more problems after `steps` searches."""

    value: Array
    gap: Array
    status: Array
    steps: Array
    best_dual: Array
    best_gap: Array
    last_progress: Array

    @staticmethod
    def unknown(shape: tuple[int, ...], dtype: jnp.dtype) -> "Verdict":
        worst, none = jnp.full(shape, jnp.inf, dtype), jnp.zeros(shape, jnp.int32)
        return Verdict(worst, worst, none + RUNNING, none, -worst, worst, none)

    def updated(self, value: Array, gap: Array, settings: Settings) -> "Verdict":
        steps, dual = self.steps + 1, value - gap
        rounding = 4 * jnp.finfo(value.dtype).eps * value
        improved = (dual > self.best_dual + rounding) | (gap < 0.99 * self.best_gap)
        last_progress = jnp.where(improved, steps, self.last_progress)
        gap = jnp.maximum(gap, rounding)  # nothing finer can be proved
        cases = {
            Status.NON_FINITE: ~jnp.isfinite(dual),
            Status.CONVERGED: gap <= settings.tol * (value - gap),
            Status.STALLED: steps >= last_progress + _PATIENCE + steps // 4,
            Status.MAX_STEPS: steps >= settings.max_steps,
        }
        status = jnp.select(list(cases.values()), list(map(jnp.int32, cases)), jnp.int32(RUNNING))
        bests = jnp.maximum(dual, self.best_dual), jnp.minimum(value - dual, self.best_gap)
        return Verdict(value, gap, status, steps, *bests, last_progress)
