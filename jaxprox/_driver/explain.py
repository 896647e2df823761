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
    if is_traced(statuses):
        return
    codes = np.ravel(np.asarray(statuses))
    if not codes.any():
        return
    status, steps = Status(codes.max()), np.ravel(np.asarray(num_steps))[codes.argmax()]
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
    if (failures := _collected.get()) is not None:
        failures.append(status)
        return
    where = f"{steps} steps"
    if codes.size > 1:
        where = f"{np.count_nonzero(codes)} of {codes.size} solves"
    message = f"{caller} did not converge in {where}. {status.message}"
    warnings.warn(message, ConvergenceWarning, stacklevel=3)
