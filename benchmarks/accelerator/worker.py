"""A process that runs functions one at a time, and whose crash or hang harms no other."""

import multiprocessing
import time
import traceback
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any


class Failure(Exception):
    """A call raised, crashed its process or passed its deadline."""


class Worker:
    """It starts at the first call, and again after it has been stopped."""

    def __init__(self) -> None:
        self._process: Any = None

    def call(self, deadline: float, function: Callable[..., Any], *args: Any) -> Any:
        """`function(*args)`, by a `deadline` on the clock of `time.monotonic`."""
        if time.monotonic() >= deadline:
            raise Failure("there was no time left to start it")
        if self._process is None:
            self._start()
        try:
            self._pipe.send((function, args))
            if not self._pipe.poll(max(deadline - time.monotonic(), 0)):
                self.stop()
                raise Failure("it ran out of time")
            raised, result = self._pipe.recv()
        except (EOFError, OSError):
            raise Failure(f"its process ended with status {self.stop()}") from None
        if raised:
            self.stop()  # after an error on a GPU, every later call of that process may fail
            raise Failure(result)
        return result

    def stop(self) -> int | None:
        """End the process, which frees its memory on the device, and give its exit status."""
        if (process := self._process) is None:
            return None
        self._process = None
        process.kill()
        process.join()
        self._pipe.close()
        return process.exitcode

    def _start(self) -> None:
        context = multiprocessing.get_context("spawn")  # JAX does not survive a fork
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs,), daemon=True)
        self._process.start()
        theirs.close()


def _serve(pipe: Connection) -> None:
    while True:
        try:
            function, args = pipe.recv()
        except EOFError:
            return
        try:
            pipe.send((False, function(*args)))
        except Exception:
            pipe.send((True, traceback.format_exc(limit=-3)))
