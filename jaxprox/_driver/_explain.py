"""Errors and warnings from the statuses of untraced solves."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxprox._base import is_finite, is_traced, require
from jaxprox._driver._separation import is_separated
from jaxprox._driver._solution import ConvergenceWarning, Solution, Status
from jaxprox.losses import LossView
from jaxprox.solvers import Problem, is_valid


class Failure(NamedTuple):
    """Why a solve ended badly. The larger of two is the one to tell."""

    rank: int
    message: str


_NO_MINIMUM = Failure(
    len(Status),
    "The problem has no minimum because of separation: some unpenalised combination of the "
    "features predicts part of y perfectly, so the coefficients grow without bound and their size "
    "means nothing. Add a penalty on those features, such as a small ridge penalty.",
)
_collected: ContextVar[list[Failure] | None] = ContextVar("collected", default=None)


@contextmanager
def collected_failures() -> Iterator[list[Failure]]:
    """Gather failures in place of warnings, for a caller that warns in its own terms."""
    failures: list[Failure] = []
    token = _collected.set(failures)
    try:
        yield failures
    finally:
        _collected.reset(token)


def explain(caller: str, problem: Problem, fits: Solution, strengths: Array | None = None) -> None:
    """Raise for input that only a solve could show to be bad; warn if one did not converge."""
    status, steps = _worst(fits.status, fits.num_steps) or (Status.CONVERGED, 0)
    if status == Status.INVALID_INPUT:
        is_valid(problem)
    if status >= Status.NON_FINITE and steps == 0:
        # Checking the matrix beforehand would cost every solve a pass over the data.
        for leaf in jax.tree.leaves(LossView(problem.loss).X):
            require(is_finite(leaf), "X holds NaN or inf. Drop or impute those entries.")
        raise ValueError(
            "The objective or its gradient is not finite at x0. Check the data and args for NaN "
            "and inf, and start inside the domain of the loss."
        )
    if status < Status.NON_FINITE and is_separated(problem, fits, strengths):
        _report(f"{caller} did not converge.", _NO_MINIMUM, stacklevel=4)
    else:
        warn(caller, fits.status, fits.num_steps, stacklevel=4)


def warn(caller: str, statuses: Array, num_steps: Array, stacklevel: int = 3) -> None:
    """Warn if an untraced solve did not converge."""
    if (failure := _worst(statuses, num_steps)) is None:
        return
    status, steps = failure
    where = f"{steps} steps"
    if statuses.size > 1:
        where = f"{np.count_nonzero(np.asarray(statuses))} of {statuses.size} solves"
    headline = f"{caller} did not converge in {where}."
    _report(headline, Failure(status, status.message), stacklevel + 1)


def _report(headline: str, failure: Failure, stacklevel: int) -> None:
    if (failures := _collected.get()) is None:
        warnings.warn(f"{headline} {failure.message}", ConvergenceWarning, stacklevel=stacklevel)
    else:
        failures.append(failure)


def _worst(statuses: Array, num_steps: Array) -> tuple[Status, int] | None:
    if is_traced(statuses) or not (codes := np.ravel(np.asarray(statuses))).any():
        return None
    return Status(codes.max()), np.ravel(np.asarray(num_steps))[codes.argmax()]
