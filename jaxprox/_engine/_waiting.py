"""Running an untraced call of the engine, so that it can show progress and be interrupted."""

import concurrent.futures
import ctypes
import functools
import math
import os
import threading
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

Result = TypeVar("Result")
Report = Callable[[int, float, float], None]

_SECONDS_PER_LOOK, _SECONDS_TO_STOP = 0.05, 0.5
_MAX_CALLS = 256  # at once, from as many threads


class _Mailbox(ctypes.Structure):
    """As in `src/core/thread_pool.h`: a request to stop, and what a progress bar shows."""

    _fields_ = (
        ("cancelled", ctypes.c_int64),
        ("count", ctypes.c_int64),
        ("value", ctypes.c_double),
        ("gap", ctypes.c_double),
    )


def watched(
    call: Callable[[np.ndarray], Result], brief: bool, report: Report | None = None
) -> Result:
    """`call(mailbox)`, which has to hand that array to the engine.

    XLA may run such a call on the calling thread, where Python cannot see Ctrl-C. So unless it is
    sure to be `brief`, it gets another. The array holds the address of a `_Mailbox`, or else zero.
    """
    x64, device = jax.enable_x64.value, jax.default_device.value
    if getattr(device, "platform", None) != "cpu":  # the caller's data lies on a CPU
        device = jax.local_devices(backend="cpu")[0]

    def started(address: int) -> Result:
        # Another thread inherits none of these.
        with jax.enable_x64(x64), jax.default_device(device), jax.transfer_guard("allow"):
            return call(np.array([address % 2**32, address >> 32], np.uint32))

    # Only the main thread gets signals.
    if report is None and (brief or threading.current_thread() is not threading.main_thread()):
        return started(0)
    mailbox = _Mailbox(0, 0, math.nan, math.nan)
    # The worker holds the mailbox until the engine is done with it, even if nobody waits any more.
    future = _workers(os.getpid()).submit(
        lambda: jax.block_until_ready(started(ctypes.addressof(mailbox)))
    )
    try:
        while concurrent.futures.wait([future], _SECONDS_PER_LOOK).not_done:
            if report is not None:
                report(mailbox.count, mailbox.value, mailbox.gap)
    except BaseException:
        mailbox.cancelled = 1
        concurrent.futures.wait([future], _SECONDS_TO_STOP)
        raise
    return future.result()


@functools.cache
def _workers(process: int) -> concurrent.futures.ThreadPoolExecutor:
    """Waking a thread costs less than starting one. They do not survive a fork of the `process`."""
    return concurrent.futures.ThreadPoolExecutor(_MAX_CALLS, "jaxprox")
