"""Independent jobs, dealt over the devices and hosts of a mesh."""

import contextvars
import io
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxprox._base import num_cores

Result = tuple[np.ndarray, ...]


def spread(
    work: Callable[[int, Any], Result], num_jobs: int, mesh: Mesh | None, in_threads: bool = False
) -> list[Result]:
    """`work(job, device)` for each job, in order and on every host.

    Each device runs its share at its own pace, since the jobs of one sharded program would all
    wait for the slowest and have to give results of one size. Without a mesh `device` is None,
    and `in_threads` lets several jobs run at once on the default device.
    """
    if mesh is None:
        workers = min(num_cores(), num_jobs) if in_threads else 1
        if workers <= 1:
            return [work(job, None) for job in range(num_jobs)]
        jobs = iter(range(num_jobs))
        results = _in_threads(work, [(None, jobs)] * workers)
        return [results[job] for job in range(num_jobs)]
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh or None, not {type(mesh).__name__}.")
    if jax.process_count() == 1:
        results = _run_own(work, num_jobs, mesh)
    else:
        own = None
        try:
            own = _run_own(work, num_jobs, mesh)
        finally:  # the other hosts wait for this one, even if it failed
            messages = _exchange(b"" if own is None else _encode(own))
        if not all(messages):
            raise RuntimeError(f"Process {messages.index(b'')} failed. See the error it raised.")
        results = {job: result for text in messages for job, result in _decode(text).items()}
    return [results[job] for job in range(num_jobs)]


def _run_own(work: Callable[[int, Any], Result], num_jobs: int, mesh: Mesh) -> dict[int, Result]:
    devices = list(mesh.devices.flat)
    shares = [(device, range(k, num_jobs, len(devices))) for k, device in enumerate(devices)]
    return _in_threads(work, [s for s in shares if s[0].process_index == jax.process_index()])


def _in_threads(
    work: Callable[[int, Any], Result], shares: list[tuple[Any, Any]]
) -> dict[int, Result]:
    """A thread for each pair of a device and its jobs."""
    x64, default = jax.enable_x64.value, jax.default_device.value
    results: dict[int, Result] = {}
    ended = False

    def run(device: Any, jobs: Any) -> None:
        # JAX's contexts belong to a thread.
        with jax.enable_x64(x64), jax.default_device(device or default):
            for job in jobs:
                if not ended:
                    results[job] = work(job, device)

    with ThreadPoolExecutor(max(len(shares), 1)) as pool:
        try:
            for future in [pool.submit(contextvars.copy_context().run, run, *s) for s in shares]:
                future.result()
        finally:
            ended = True
    return results


def _encode(results: dict[int, Result]) -> bytes:
    arrays = {f"{job} {k}": a for job, result in results.items() for k, a in enumerate(result)}
    np.savez(buffer := io.BytesIO(), **arrays)  # type: ignore[arg-type]
    return buffer.getvalue()


def _decode(message: bytes) -> dict[int, Result]:
    results: dict[int, Result] = {}
    for name, array in np.load(io.BytesIO(message)).items():
        job = int(name.split()[0])
        results[job] = (*results.get(job, ()), array)
    return results


def _exchange(message: bytes) -> list[bytes]:
    """The message of every process."""
    from jax.experimental.multihost_utils import process_allgather

    with jax.set_mesh(None):
        with jax.enable_x64():
            sizes = process_allgather(np.int64(len(message)))
        padded = np.frombuffer(message.ljust(max(sizes.max(), 1), b"\0"), np.uint8)
        gathered = process_allgather(padded)
    return [row[:size].tobytes() for row, size in zip(gathered, sizes, strict=True)]
