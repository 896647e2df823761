"""Independent jobs, dealt over the devices and hosts of a mesh, and a bar that counts them."""

import contextvars
import io
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxprox._base import num_cores
from jaxprox._driver import Progress

Result = tuple[np.ndarray, ...]


def spread(
    work: Callable[[int, Any], Result], num_jobs: int, mesh: Mesh | None, in_threads: bool = False
) -> list[Result]:
    """`work(job, device)` for each job, in order and on every host.

    Each device runs its jobs at its own pace, since the jobs of one sharded program would all
    wait for the slowest and have to give results of one size. Without a mesh `device` is None,
    and `in_threads` lets several jobs run at once on the default device.
    """
    if mesh is None:
        workers = min(num_cores(), num_jobs) if in_threads else 1
        if workers <= 1:
            return [work(job, None) for job in range(num_jobs)]
        return _in_order(_in_threads(work, [(None, iter(range(num_jobs)))] * workers))
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh or None, not {type(mesh).__name__}.")
    queues = [
        (device, range(k, num_jobs, mesh.size))
        for k, device in enumerate(mesh.devices.flat)
        if device.process_index == jax.process_index()
    ]
    if jax.process_count() == 1:
        return _in_order(_in_threads(work, queues))
    own = b""
    try:
        own = _encode(_in_threads(work, queues))
    finally:  # the other hosts wait for this one, even if it failed
        messages = _exchange(own)
    if not all(messages):
        raise RuntimeError(f"Process {messages.index(b'')} failed. See the error it raised.")
    return _in_order({job: result for text in messages for job, result in _decode(text).items()})


def _in_order(results: dict[int, Result]) -> list[Result]:
    return [results[job] for job in sorted(results)]


def _in_threads(work: Callable[[int, Any], Result], queues: list[Any]) -> dict[int, Result]:
    """A thread for each queue, which is a pair of a device and its jobs."""
    x64, default = jax.enable_x64.value, jax.default_device.value
    results: dict[int, Result] = {}
    ended = False

    def run(device: Any, jobs: Any) -> None:
        # JAX's contexts belong to a thread.
        with jax.enable_x64(x64), jax.default_device(device or default):
            for job in jobs:
                if not ended:
                    results[job] = work(job, device)

    with ThreadPoolExecutor(max(len(queues), 1)) as pool:
        try:
            for future in [pool.submit(contextvars.copy_context().run, run, *s) for s in queues]:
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


@contextmanager
def counting(wanted: bool, title: str, total: int | None = None) -> Iterator[Callable[..., None]]:
    """Gives `advance(count, value, gap)`, which moves a bar over solves, or else over steps.

    The values and gaps of solves are added up.
    """
    if (progress := Progress.of(wanted, title, total)) is None:
        yield lambda *report: None
        return
    sums, lock = np.zeros(3), threading.Lock()

    def advance(*report: Any) -> None:
        with lock:
            sums[1:] = 0 if total is None else sums[1:]
            sums[:] += report
            bar(int(sums[0]), *sums[1:])

    with closing(progress.bar()) as bar:
        yield advance
