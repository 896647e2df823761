"""Errors and warnings from the statuses of untraced solves."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import jax
import numpy as np
from jax import Array

from jaxprox._base import is_finite, is_traced, require
from jaxprox._driver._solution import ConvergenceWarning, Solution, Status
from jaxprox.solvers import Problem, is_valid

_collected: ContextVar[list[Status] | None] = ContextVar("collected", default=None)


@contextmanager
def collected_failures() -> Iterator[list[Status]]:
    """Gather failures in place of warnings, for a caller that warns in its own terms."""
    failures: list[Status] = []
    token = _collected.set(failures)
    try:
        yield failures
    finally:
        _collected.reset(token)


def explain(caller: str, problem: Problem, fits: Solution, may_stop_early: bool = False) -> None:
    """Raise for input that only a solve could show to be bad; warn if one did not converge."""
    if is_traced(fits.status):
        return
    codes = np.asarray(fits.status)
    if (invalid := codes == Status.INVALID_INPUT).any():
        is_valid(problem)
    failed = invalid | (codes == Status.NON_FINITE)
    if failed.any() and np.asarray(fits.num_steps)[failed][0] == 0:
        # Checking the matrix beforehand would cost every solve a pass over the data.
        for leaf in jax.tree.leaves(problem.loss._design):
            require(is_finite(leaf), "X holds NaN or inf. Drop or impute those entries.")
        raise ValueError(
            "The objective or its gradient is not finite at x0. Check the data and args for NaN "
            "and inf, and start inside the domain of the loss."
        )
    if not (may_stop_early and (codes == Status.MAX_STEPS).all()):
        warn(caller, fits.status, fits.num_steps, stacklevel=5)


def warn(caller: str, statuses: Array, num_steps: Array, stacklevel: int = 3) -> None:
    """Warn if an untraced solve did not converge."""
    if is_traced(statuses) or not (codes := np.ravel(np.asarray(statuses))).any():
        return
    status = Status(codes.max())
    if (failures := _collected.get()) is not None:
        failures.append(status)
        return
    where = f"{np.count_nonzero(codes)} of {codes.size} solves"
    if codes.size == 1:
        where = f"{np.ravel(np.asarray(num_steps))[0]} steps"
    message = f"{caller} did not converge in {where}. {status.message}"
    warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel)
