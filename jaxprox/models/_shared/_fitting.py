"""What the fits that run on the host share."""

import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any

import numpy as np

from jaxprox._driver import Progress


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
