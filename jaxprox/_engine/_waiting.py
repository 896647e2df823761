"""Running an untraced call of the engine, so that it can show progress and be interrupted."""

import concurrent.futures
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from jaxprox._base import aligned_empty

Result = TypeVar("Result")
Report = Callable[[int, float, float], None]

_SECONDS_PER_LOOK = 0.05


def watched(
    call: Callable[[np.ndarray], Result], brief: bool, report: Report | None = None
) -> Result:
    """`call(mailbox)`, which has to hand the mailbox to the engine.

    XLA runs such a call on the calling thread, where Python cannot see Ctrl-C. So unless it is sure
    to be `brief`, it gets another. JAX's CPU device uses an aligned array in place, so both sides
    see the four numbers of the mailbox: a request to stop, and `count, value, gap` for `report`.
    """
    mailbox = aligned_empty((4,), np.float32)
    mailbox[:] = 0, 0, np.nan, np.nan
    x64, device = jax.enable_x64.value, jax.default_device.value
    if getattr(device, "platform", None) != "cpu":  # the caller's data lies on a CPU
        device = jax.local_devices(backend="cpu")[0]

    def finished() -> Result:
        with jax.enable_x64(x64), jax.default_device(device):  # a new thread inherits neither
            return call(mailbox)

    if brief and report is None:
        return finished()
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        future = pool.submit(lambda: jax.block_until_ready(finished()))
        try:
            while concurrent.futures.wait([future], _SECONDS_PER_LOOK).not_done:
                if report is not None:
                    report(int(mailbox[1]), float(mailbox[2]), float(mailbox[3]))
        finally:
            mailbox[0] = 1
        return future.result()
