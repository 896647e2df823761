"""Waiting for an untraced call of the engine, so that it can show progress and be interrupted."""

import time
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from jaxprox._memory import aligned_empty

Result = TypeVar("Result")
Report = Callable[[int, float, float], None]

_SECONDS_PER_LOOK = 0.02


def watched(start: Callable[[np.ndarray], Result], report: Report | None = None) -> Result:
    """The finished result of `start(mailbox)`, which has to hand the mailbox to the engine.

    JAX's CPU device uses an aligned array in place, so both sides see its four numbers: a request
    to stop, and the `count, value, gap` for `report`. If it is copied, only those are lost.
    """
    mailbox = aligned_empty((4,), np.float32)
    mailbox[:] = 0, 0, np.nan, np.nan
    try:
        result = start(mailbox)
        first = jax.tree.leaves(result)[0]
        while report is not None and not first.is_ready():
            report(int(mailbox[1]), float(mailbox[2]), float(mailbox[3]))
            time.sleep(_SECONDS_PER_LOOK)
        first.block_until_ready()
    except BaseException:
        mailbox[0] = 1
        raise
    return result
