"""The arguments that `minimize`, `path` and `cross_validate` share."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxprox._checks import as_numbers, inspectable, is_traced, nonnegative, require
from jaxprox._control import vary, varying_axes
from jaxprox._driver.batching import Lockstep
from jaxprox._driver.progress import Progress
from jaxprox._driver.solution import Solution
from jaxprox._engine import can_reach, is_on
from jaxprox._layout import Layout
from jaxprox._pytree import PyTree, Struct, static
from jaxprox.losses._convert import as_start
from jaxprox.losses._function import FunctionLoss
from jaxprox.losses._linear import LinearLoss
from jaxprox.quadratic._local import local_hessian, uses_gram
from jaxprox.solvers import FISTA, ProxNewton, Solver
from jaxprox.solvers._options import as_constant
from jaxprox.solvers._problem import Objective, Problem

# Stands for None as a number, so that giving a value does not change the compiled program.
_DEFAULT = -(2**31)


class Task(Struct):
    """A problem and how to solve it. `of` checks a user's arguments; `settled` adds defaults.

    Attributes:
        recorded: The step limit if a history is kept, else None.
        unknown: What stands for an unknown figure while JAX takes NaN for an error, else None.
        native: Whether the CPU engine can take it.
    """

    problem: Problem
    solver: Solver | None
    x0: PyTree
    tol: Array
    max_steps: Array
    recorded: int | None = static()
    progress: Progress | None = None
    unknown: float | None = static(default=None)
    native: bool = static(default=False)

    @staticmethod
    def of(
        problem: Problem, x0: PyTree, solver: Any, tol: Any, max_steps: Any, history: bool = False
    ) -> "Task":
        if x0 is not None or not isinstance(problem.loss, LinearLoss):
            x0 = as_start(problem.loss, x0)
        if solver is not None and not isinstance(solver, Solver):
            raise TypeError(
                f"solver must be None or an instance such as solvers.ProxNewton(), not {solver!r}."
            )
        if history and is_traced(max_steps):
            raise ValueError("history=True needs a concrete max_steps, which sets its length.")
        steps = _as_step_limit(max_steps)
        recorded = int(steps) if history else None
        task = Task(problem, solver, x0, _as_tolerance(tol), steps, recorded, None, _unknown())
        return task._replace(native=task._suits_engine())

    def _suits_engine(self) -> bool:
        loss, penalty = self.problem.loss, self.problem.penalty
        suits = isinstance(loss, LinearLoss) and loss._suits_engine() and penalty._suits_engine
        return suits and self.solver is None and can_reach(self) and is_on(warn=True)

    def settled(self, *other_inputs: PyTree) -> "Task":
        """With every default but the solver filled in, and every array that it uses a leaf."""
        x0 = self.problem._start(self.x0)
        x0 = vary(x0, varying_axes(self.solver, self.tol, self.max_steps, other_inputs))
        task = self._replace(
            problem=self.problem._replace(loss=self.problem.loss._exposed(x0)), x0=x0
        )
        return task.with_limits()

    def with_limits(self) -> "Task":
        """With the default tolerance and step limit filled in."""
        loss: Any = self.problem.loss  # only a linear one may lack `x0`
        dtype = loss.X.dtype if self.x0 is None else Layout.of(self.x0).dtype
        steps = (ProxNewton if self.native else self.chosen_solver())._default_max_steps

        def filled(given: Any, default: Any) -> Any:
            xp, given = inspectable(given)
            return xp.where(given == _DEFAULT, default, given)

        return self._replace(
            tol=filled(self.tol, default_tolerance(dtype)).astype(dtype),
            max_steps=filled(self.max_steps, steps),
            recorded=steps if self.recorded == _DEFAULT else self.recorded,
        )

    def centred(self) -> "Task":
        return self._replace(problem=self.problem._centred())

    def debuggable(self, solution: Solution) -> Solution:
        """Without the NaNs that mean "unknown", if `jax.debug_nans` would stop at them."""
        if (unknown := self.unknown) is None:
            return solution
        gap, history = jax.tree.map(
            lambda a: jnp.nan_to_num(a, nan=unknown, posinf=unknown),
            (solution.gap, solution.history),
        )
        return solution._replace(gap=gap, history=history)

    def chosen_solver(self) -> Solver:
        """Newton steps, unless each would need as many proxes and products as a whole FISTA."""
        if self.solver is not None:
            return self.solver
        objective = Objective.of(self.problem, self.x0)
        if objective.separable is not None or uses_gram(local_hessian(objective.loss, False)):
            return ProxNewton()
        return FISTA()

    def lockstep(self) -> Lockstep | None:
        """Whether a batch of such tasks can take its steps together, and when a CPU should."""
        loss, solver = self.problem.loss, self.solver or ProxNewton()
        if not isinstance(loss, LinearLoss | FunctionLoss) or self.progress is not None:
            return None
        if solver._lockstep_from is None:
            return None
        pays = (
            self.solver is not None
            and isinstance(loss, LinearLoss)
            and loss.X._gains_from_blocks()
            and loss.X.shape[0] >= solver._lockstep_tallness * loss.X.shape[1]
        )
        return Lockstep(solver._lockstep_from if pays else np.inf)

    def valid(self) -> Array:
        valid = self.problem.loss._valid() & self.problem.penalty._valid()
        valid &= self.solver is None or self.solver._valid()
        valid &= (self.tol >= 0) & (self.max_steps >= 0)
        if self.x0 is not None:
            valid &= jnp.isfinite(Layout.of(self.x0).flatten(self.x0)).all()
        return jnp.asarray(valid)


def default_tolerance(dtype: Any) -> float:
    return 1e-6 if dtype == np.float64 else 1e-4


def _unknown() -> float | None:
    if jax.debug_infs.value:
        return float(np.finfo(np.float32).max)
    return np.inf if jax.debug_nans.value else None


def _as_tolerance(tol: ArrayLike | None) -> Any:
    if tol is None:
        return np.array(_DEFAULT, float)
    value = as_constant(tol, "tol")
    nonnegative(value, "tol")
    return value


def _as_step_limit(max_steps: ArrayLike | None) -> Any:
    if max_steps is None:
        return np.array(_DEFAULT, np.int32)
    xp, value = inspectable(as_numbers(max_steps, "max_steps"))
    if value.ndim != 0 or value.dtype.kind not in "iu":
        raise TypeError(f"max_steps must be an integer, not {max_steps!r}.")
    require(value >= 0, "max_steps must be at least 0.")
    return xp.asarray(xp.minimum(value, 2**30)).astype(np.int32)
