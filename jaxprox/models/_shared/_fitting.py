"""What the fits that run on the host share."""

import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxprox._driver import Progress
from jaxprox._engine import is_on, serves


def engine_takes(mesh: Any = None) -> bool:
    """Whether the engine serves the devices of `mesh`, or else the default one."""
    if not isinstance(mesh, Mesh):
        return serves(jax.device_put(np.zeros(0, np.float32)), warn=True)
    # Each device works in a thread of its own, which the caller's `set_mesh` does not reach.
    return all(device.platform == "cpu" for device in mesh.devices.flat) and is_on(warn=True)


@contextmanager
def counting(wanted: bool, title: str, total: int | None = None) -> Iterator[Callable[..., None]]:
    """Gives `advance(count, value, gap)`, which moves a bar over solves, or else over steps.

    The values and gaps of solves are added up.
    """
    if (progress := Progress.of(wanted, title, total)) is None:
        yield lambda *figures: None
        return
    sums, lock = np.zeros(3), threading.Lock()

    def advance(*figures: Any) -> None:
        with lock:
            sums[1:] = 0 if total is None else sums[1:]
            sums[:] += figures
            bar(int(sums[0]), *sums[1:])

    with closing(progress.bar()) as bar:
        yield advance
