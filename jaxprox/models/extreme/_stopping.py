"""The stopping rule of dual ascent: by the duality gap, or when dual and gap both stall."""

from typing import Any

import numpy as np
from jax import Array

from jaxprox._base import Struct, inspectable
from jaxprox._driver import Status
from jaxprox.models.extreme._inputs import Settings

RUNNING = -1
_PATIENCE = 10


class StoppingRule(Struct):
    """The state of one or more problems after `steps` searches."""

    value: Array
    gap: Array
    status: Array
    steps: Array
    best_dual: Array
    best_gap: Array
    last_progress: Array

    @staticmethod
    def unknown(shape: tuple[int, ...], dtype: Any) -> "StoppingRule":
        worst: Any = np.full(shape, np.inf, dtype)
        none: Any = np.zeros(shape, np.int32)
        return StoppingRule(worst, worst, none + np.int32(RUNNING), none, -worst, worst, none)

    def updated(self, value: Array, gap: Array, settings: Settings) -> "StoppingRule":
        """After an exact search. Concrete numbers stay in NumPy, so that nothing is compiled."""
        xp, steps, dual = inspectable(value)[0], self.steps + 1, value - gap
        rounding = 4 * xp.finfo(value.dtype).eps * value
        improved = (dual > self.best_dual + rounding) | (abs(gap) < 0.99 * self.best_gap)
        last_progress = xp.where(improved, steps, self.last_progress)
        gap = xp.maximum(gap, rounding)  # nothing finer can be proved
        cases = {
            Status.NON_FINITE: ~xp.isfinite(dual),
            Status.CONVERGED: gap <= settings.tol * (value - gap),
            Status.STALLED: steps >= last_progress + _PATIENCE + steps // 4,
            Status.MAX_STEPS: steps >= settings.max_steps,
        }
        status = xp.select(list(cases.values()), list(map(np.int32, cases)), np.int32(RUNNING))
        bests = xp.maximum(dual, self.best_dual), xp.minimum(value - dual, self.best_gap)
        return StoppingRule(value, gap, status, steps, *bests, last_progress)
