"""What `minimize` returns."""

import enum
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._base import PyTree, Struct, non_zeros, span, summary


class Status(enum.IntEnum):
    """Why a solve ended. `Status(int(solution.status)).message` suggests a remedy."""

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    LINE_SEARCH_FAILED = 3
    NON_FINITE = 4
    INVALID_INPUT = 5
    NO_MINIMUM = 6
    INFEASIBLE = 7

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "The objective is within the tolerance of the optimum.",
    Status.MAX_STEPS: "It reached the step limit. Raise max_steps, scale the features, or use "
    "ProxNewton.",
    Status.STALLED: "It stalled at the limit of precision. Raise tol, scale the features, or use "
    "float64.",
    Status.LINE_SEARCH_FAILED: "No step lowered the objective as the gradient promised. Check that "
    "the loss is smooth and its gradient right, and scale the features.",
    Status.NON_FINITE: "The objective or its gradient is NaN or infinite. Check the data and x0, "
    "and that the problem has a minimum.",
    Status.INVALID_INPUT: "A traced input is invalid. Call without jit or vmap to see which.",
    Status.NO_MINIMUM: "The problem has no minimum because of separation: some unpenalised "
    "combination of the features predicts part of y perfectly, so the coefficients grow without "
    "bound and their size means nothing. Add a penalty on those features, such as a small ridge "
    "penalty.",
    Status.INFEASIBLE: "No point meets all the constraints. Check their bounds against each other.",
}


class ConvergenceWarning(UserWarning):
    """An untraced solve ended without converging."""


class History(Struct):
    """The fields of a `Solution` at the start and after each step; NaN past the last one."""

    value: Array
    optimality: Array
    gap: Array

    def _raised(self, constant: Array | float) -> "History":
        """With a constant added to the value, and the rounding of that sum to the gap."""
        rounding = 4 * float(np.finfo(self.value.dtype).eps) * jnp.abs(constant)
        return self._replace(value=self.value + constant, gap=self.gap + rounding)


class Solution(Struct):
    """The result of `minimize`, as a pytree.

    Attributes:
        x: The last iterate, shaped like the coefficients or like `x0`.
        value: `loss(x) + penalty(x)`.
        optimality: `‖x − prox(x − ∇loss(x))‖∞`, which is zero exactly at a solution. If the
            penalty has no prox, it is the largest residual of the primal-dual conditions.
        gap: An upper bound on `value − optimum`, or NaN where no dual is known.
        status: A `Status`, as an integer array.
        converged: Whether `value` is within `tol` of the optimum, relative to the scale that
            `minimize` describes.
        history: A `History` if one was asked for.
    """

    x: PyTree
    value: Array
    optimality: Array
    gap: Array
    status: Array
    converged: Array
    num_steps: Array
    history: History | None = None
    _multipliers: Any = None  # of `PrimalDual`, until the derivatives have been attached

    def __repr__(self) -> str:
        return summary(self, self._describe)

    def _describe(self) -> tuple[str, dict[str, str]]:
        return describe_solves(self, non_zeros(self.x, np.shape(self.status)))


def describe_solves(result: Any, support: str) -> tuple[str, dict[str, str]]:
    """For `summary`, of anything with a `status`, a `value`, a `gap` and `num_steps`."""
    codes = np.asarray(result.status)
    worst = Status(codes.max())
    outcome = "converged" if worst == Status.CONVERGED else f"not converged ({worst.name})"
    if codes.ndim:
        outcome = f"{np.count_nonzero(codes == Status.CONVERGED)} of {codes.size} converged"
    rows = {
        "value": span(result.value, ".7g"),
        "gap": "unknown" if np.isnan(np.asarray(result.gap)).all() else span(result.gap, ".1e"),
        "non-zeros": support,
        "steps": span(result.num_steps),
    }
    return outcome, rows if worst == Status.CONVERGED else {**rows, "why": worst.message}
