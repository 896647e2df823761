"""The implicit derivatives of a finished solve."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from jax import Array

from jaxprox._driver import _native
from jaxprox._driver._batching import Lockstep, batchable
from jaxprox._driver._solution import Solution, Status
from jaxprox._driver._task import Task
from jaxprox._engine import either
from jaxprox.solvers import Objective, Sensitivity, at_optimum

Function = Callable[..., Any]

_CLOSE_ENOUGH = 1e-4  # the relative gap up to which an unfinished solve still has derivatives


def differentiable(task: Task, solution: Solution) -> Solution:
    """A solution of `stop_gradient(task)`, whose `x` and `value` now follow the task's problem."""
    together = task.lockstep()
    together = together and Lockstep(entries=together.entries)
    means = _OfTask(task.derivative == "inexact", task.suits_engine, together)
    outcome = solution.x, solution._multipliers, solution.value, solution.gap, solution.status
    x, _, value = at_optimum(means, task.problem, *outcome)
    return solution._replace(x=x, value=value, _multipliers=None)


@dataclass(frozen=True)
class _OfTask(Sensitivity):
    suits_engine: bool = False
    together: Lockstep | None = None

    def batchable(self, solve: Function) -> Function:
        return batchable(solve, self.together)

    def face_solver(self, in_jax: Function) -> Function:
        return either(_native.solve_on_face, self.batchable(in_jax), suits=self.suits_engine)

    def is_trusted(self, objective: Objective, value: Array, *outcome: Array) -> Array:
        gap, status = outcome
        if self.inexact:
            return status < Status.NON_FINITE
        scale = objective.loss.scale_of_value(value - objective.loss.constant())
        ended = (status == Status.CONVERGED) | (status == Status.STALLED)
        return ended | (gap <= _CLOSE_ENOUGH * scale)
