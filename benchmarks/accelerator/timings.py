"""jaxprox beside a plain FISTA on the large problems, in float32. All of this runs in a worker."""

import functools
import platform
import time
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxprox as jp
from benchmarks.accelerator.jobs import JOBS, Job
from benchmarks.timing import fastest, timed

PLAIN = "plain FISTA"
SOLVERS = {"FISTA()": jp.solvers.FISTA(), "default": None}
TOLERANCE = 1e-4  # jaxprox's default in float32
PLAIN_SECONDS, PLAIN_STEPS = 5.0, 20_000
HEADER = f"{'Job':<21} {'GB':>7}  {'Method':<11} {'Steps':>6} {'Seconds':>9} {'Of a copy':>10}"


class Row(NamedTuple):
    job: str
    method: str
    nbytes: int
    steps: int
    seconds: float
    fault: str | None = None
    missed: bool = False

    def formatted(self, bandwidth: float) -> str:
        """A step counts as one gradient, which reads the matrix twice."""
        share = 2 * self.nbytes * self.steps / self.seconds / bandwidth
        return (
            f"{self.job:<21} {self.nbytes / 1e9:7.2g}  {self.method:<11} {self.steps:6} "
            f"{self.seconds:9.3g} {share:10.1%}{'  not yet accurate' if self.missed else ''}"
        )


def device() -> tuple[str, str]:
    """The platform of JAX's default device, and a line that describes the set-up."""
    first = jax.devices()[0]
    versions = (
        f"jaxprox {jp.__version__}, JAX {jax.__version__}, Python {platform.python_version()}"
    )
    return first.platform, f"{first.device_kind}, {versions}"


def copy_bandwidth(small: bool) -> float:
    """The bytes read and written in a second."""
    array, copy = jnp.ones(2**22 if small else 2**29, jnp.float32), jax.jit(jnp.copy)
    return 2 * array.nbytes / fastest(lambda: copy(array).block_until_ready(), 1.0, 20)


def methods(name: str) -> list[str]:
    """A solve of jaxprox comes first, and sets the plain method's target."""
    return ["default", PLAIN] if name == "time/graphical-lasso" else ["FISTA()", PLAIN, "default"]


def plain_fista(job: Job, state: Any, steps: Array, step: Array, *data: Any) -> Any:
    """Beck and Teboulle's method with a fixed step, and no stopping rule."""

    def advance(_: Array, state: Any) -> Any:
        x, y, t = state
        new = job.prox(y - step * job.gradient(y, *data), step, *data)
        later = (1 + jnp.sqrt(1 + 4 * t**2)) / 2
        return new, new + (t - 1) / later * (new - x), later

    return jax.lax.fori_loop(0, steps, advance, state)


class _Compiled:
    """A job's data and programs."""

    def __init__(self, name: str, small: bool) -> None:
        self.name, self.job = name, JOBS[name](small)
        job = self.job
        self.solves = {
            method: jax.jit(partial(job.solve, SOLVERS[method])).lower(*job.data).compile()
            for method in methods(name)
            if method != PLAIN
        }
        self.start, self.step = (job.start, job.start, jnp.ones(())), 1 / job.lipschitz
        inputs = self.start, np.int32(0), self.step, *job.plain_data
        self.plain = jax.jit(partial(plain_fista, job)).lower(*inputs).compile()
        with jax.default_matmul_precision("highest"):
            self.objective = jax.jit(job.objective).lower(job.start, *job.plain_data).compile()
        # The lowest objective of any method so far, and the highest of a solve that converged.
        self.least = self.value(job.start)
        self.proven = np.full_like(self.least, -np.inf)

    def value(self, x: Array) -> np.ndarray:
        return np.asarray(self.objective(x, *self.job.plain_data))

    def time_jaxprox(self, method: str) -> Row:
        def solve() -> Any:
            return jax.block_until_ready(self.solves[method](*self.job.data))

        seconds, fit = timed(solve)
        if seconds < 2:
            seconds = fastest(solve, 1.0, 5)
        value, fault = self.value(fit.x), None
        if worst := int(fit.status.max()):
            fault = f"it ended with {jp.Status(worst).name}"
        elif not np.allclose(fit.value, value, rtol=2 * TOLERANCE, atol=0):
            fault = "its value is not the objective at its x"
        row = Row(self.name, method, self.job.nbytes, int(fit.num_steps.max()), seconds, fault)
        return self._compared(row, value, is_proven=True)

    def time_plain(self) -> Row:
        """For the fewest steps, to within a tenth, that come within the tolerance of jaxprox."""

        def run(state: Any, steps: int) -> Any:
            inputs = state, np.int32(steps), self.step, *self.job.plain_data
            return jax.block_until_ready(self.plain(*inputs))

        state, steps, reached, end = self.start, 0, False, time.monotonic() + PLAIN_SECONDS
        while not reached and steps < PLAIN_STEPS and time.monotonic() < end:
            more = steps // 10 + 1
            state, steps = run(state, more), steps + more
            reached = _within(value := self.value(state[0]), self.least, TOLERANCE)
        seconds = fastest(lambda: run(self.start, steps), 1.0, 5)
        row = Row(self.name, PLAIN, self.job.nbytes, steps, seconds, missed=not reached)
        return self._compared(row, value, is_proven=False)

    def _compared(self, row: Row, value: np.ndarray, is_proven: bool) -> Row:
        """No method may end clearly below a solve that converged."""
        self.least = np.fmin(self.least, value)
        if is_proven and row.fault is None:
            self.proven = np.maximum(self.proven, value)
        if row.fault is None and not _within(self.proven, self.least, 2 * TOLERANCE):
            return row._replace(fault="a solve that converged ended above another method")
        return row


def _within(value: np.ndarray, least: np.ndarray, tolerance: float) -> bool:
    return bool(np.all(value <= least + tolerance * np.abs(least)))


_compiled = functools.cache(_Compiled)


def prepare(name: str, small: bool) -> None:
    # A small run only shows that the command works, so it need not wait for XLA's optimisers.
    jax.config.update("jax_disable_most_optimizations", small)
    _compiled(name, small)


def measure(name: str, small: bool, method: str) -> Row:
    compiled = _compiled(name, small)
    return compiled.time_plain() if method == PLAIN else compiled.time_jaxprox(method)
