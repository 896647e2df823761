"""Arrays on the host that JAX's CPU device takes over, where it would copy any other."""

import math
import mmap
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

_ALIGNMENT = 64
_BYTES_PER_THREAD, _MAX_THREADS = 4 << 20, 8


def num_cores() -> int:
    """Those that this process may use. joblib and job schedulers cap them by OMP_NUM_THREADS."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    cap = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()  # one for each level
    return min(cores or 1, int(cap)) if cap.isdecimal() and int(cap) > 0 else cores or 1


def is_mapped(array: Any) -> bool:
    """Whether it is a view of a memory-mapped file."""
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(array, mmap.mmap)


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    length = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(length + _ALIGNMENT, np.uint8)
    return raw[-raw.ctypes.data % _ALIGNMENT :][:length].view(dtype).reshape(shape)


def aligned_copy(array: Any, dtype: Any) -> np.ndarray:
    """For large data this copy can take as long as the solve, so all cores share it."""
    source = np.asarray(array)
    copy = aligned_empty(source.shape, dtype)
    if (parts := min(copy.nbytes // _BYTES_PER_THREAD, _MAX_THREADS, num_cores())) <= 1:
        copy[...] = source
        return copy
    with ThreadPoolExecutor(parts - 1) as pool:
        pairs = list(zip(np.array_split(copy, parts), np.array_split(source, parts), strict=True))
        others = [pool.submit(np.copyto, *pair, "unsafe") for pair in pairs[1:]]
        np.copyto(*pairs[0], "unsafe")
        for other in others:
            other.result()
    return copy
