"""Errors and warnings from the statuses of untraced solves."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import jax
import numpy as np
from jax import Array

from jaxprox._checks import is_finite, is_traced, require
from jaxprox._driver.solution import ConvergenceWarning, Status
from jaxprox.losses._linear import LinearLoss
from jaxprox.solvers._problem import Problem

_collected: ContextVar[list[Status] | None] = ContextVar("collected", default=None)


@contextmanager
def collected_failures() -> Iterator[list[Status]]:
    """Gather statuses in place of warnings, for a caller that warns in its own terms."""
    failures: list[Status] = []
    token = _collected.set(failures)
    try:
        yield failures
    finally:
        _collected.reset(token)


def explain(caller: str, problem: Problem, statuses: Array, num_steps: Array) -> None:
    """Raise for input that only a solve could show to be bad; warn if one did not converge."""
    if (failure := _worst(statuses, num_steps)) is None:
        return
    status, steps = failure
    if status == Status.INVALID_INPUT:
        problem.loss._valid()
        problem.penalty._valid()
    if status >= Status.NON_FINITE and steps == 0:
        # Checking the matrix beforehand would cost every solve a pass over the data.
        if isinstance(problem.loss, LinearLoss):
            for leaf in jax.tree.leaves(problem.loss.X):
                require(is_finite(leaf), "X holds NaN or inf. Drop or impute those entries.")
        raise ValueError(
            "The objective or its gradient is not finite at x0. Check the data and args for NaN "
            "and inf, and start inside the domain of the loss."
        )
    warn(caller, statuses, num_steps, stacklevel=4)


def warn(caller: str, statuses: Array, num_steps: Array, stacklevel: int = 3) -> None:
    """Warn if an untraced solve did not converge."""
    if (failure := _worst(statuses, num_steps)) is None:
        return
    status, steps = failure
    if (failures := _collected.get()) is not None:
        failures.append(status)
        return
    where = f"{steps} steps"
    if statuses.size > 1:
        where = f"{np.count_nonzero(np.asarray(statuses))} of {statuses.size} solves"
    message = f"{caller} did not converge in {where}. {status.message}"
    warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel)


def _worst(statuses: Array, num_steps: Array) -> tuple[Status, int] | None:
    if is_traced(statuses) or not (codes := np.ravel(np.asarray(statuses))).any():
        return None
    return Status(codes.max()), np.ravel(np.asarray(num_steps))[codes.argmax()]
