"""A progress bar that a compiled solve updates. It is the only host callback, and is opt-in."""

import threading
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxprox._base import Struct, require_extra, static


class Progress(Struct):
    """A bar over `total` solves, of which `done` lie behind; or over steps, if `total` is None."""

    title: str = static()
    total: int | None = static()
    done: Array | int = 0

    @staticmethod
    def of(wanted: bool, title: str, total: int | None = None) -> "Progress | None":
        if not wanted:
            return None
        require_extra("progress=True", "tqdm", "progress")
        return Progress(title, total)

    def show(self, count: Array, value: Array, gap: Array, last: Array | bool = False) -> None:
        """Move the bar to `count` beyond `done`. It closes after the `last` or at the total."""
        jax.debug.callback(self.bar(), self.done + count, value, gap, last)

    def bar(self) -> "_Bar":
        return _Bar(self.title, self.total)


class _Bar:
    """Opens a new bar for each run of the compiled program that holds it."""

    def __init__(self, title: str, total: int | None) -> None:
        self._options = {"desc": title, "total": total, "unit": " solves" if total else " steps"}
        self.total = total
        self._lock = threading.Lock()  # several devices may report at once
        self._bar: Any = None

    def __call__(self, *report: Any) -> None:
        """Takes `count, value, gap`; with `last` as well, it closes by itself."""
        from tqdm.auto import tqdm

        count, value, gap, *last = (np.asarray(entry).item() for entry in report)
        postfix = f"value {value:.6g}" + ("" if np.isnan(gap) else f", gap {gap:.1e}")
        with self._lock:
            if self._bar is None:
                self._bar = tqdm(**self._options)
            self._bar.set_postfix_str(postfix, refresh=False)
            self._bar.update(count - self._bar.n)
            if last and (last[0] or count == self.total):
                self.close()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
