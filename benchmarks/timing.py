"""Clocks and memory gauges."""

import ctypes
import gc
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def fastest(call: Callable[[], Any], budget: float = 2.0, most: int = 200) -> float:
    """The best of as many runs as fit in `budget` seconds, and of at least one."""
    times = [timed(call)[0]]
    while sum(times) < budget and len(times) < most:
        times.append(timed(call)[0])
    return min(times)


def use_one_core() -> None:
    """Where the system allows it. It has to come before the first computation in JAX."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])


def peak_megabytes(call: Callable[[], Any]) -> float | None:
    """How far a call raises the resident memory. It needs Linux and glibc; elsewhere None."""

    def megabytes(field: str) -> float:
        lines = Path("/proc/self/status").read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024

    try:
        gc.collect()
        ctypes.CDLL("libc.so.6").malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
    except OSError:
        return None
    before = megabytes("VmRSS")
    call()
    return max(megabytes("VmHWM") - before, 0.0)
