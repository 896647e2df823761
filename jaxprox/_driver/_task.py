"""The arguments that `minimize`, `path` and `cross_validate` share."""

from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxprox._base import (
    Layout,
    PyTree,
    Struct,
    as_constant,
    as_numbers,
    check_choice,
    default_tolerance,
    inspectable,
    is_traced,
    lockstep,
    meshes_of,
    nonnegative,
    require,
    static,
    vary,
    varying_axes,
)
from jaxprox._driver._batching import Lockstep
from jaxprox._driver._progress import Progress
from jaxprox._driver._solution import Solution
from jaxprox._driver._work_space import largest_array
from jaxprox.losses import as_start
from jaxprox.quadratic import has_cheap_gram
from jaxprox.solvers import (
    FISTA,
    Objective,
    PrimalDual,
    Problem,
    ProxNewton,
    Solver,
    start_of,
)

# Stands for None as a number, so that giving a value does not change the compiled program.
_DEFAULT = -(2**31)


class Task(Struct):
    """A problem and how to solve it. `of` checks a user's arguments; `settled` adds defaults.

    Attributes:
        most_steps: `max_steps` as a static number, if a history or a derivative needs that.
        unknown: What stands for an unknown figure while JAX takes NaN for an error, else None.
        suits_engine: Whether the CPU engine knows such a problem, and no solver is named.
        confirms: Whether a solve that the gap has not ended is put to the estimate, and asked
            if its problem has a minimum.
    """

    problem: Problem
    solver: Solver | None
    x0: PyTree
    tol: Array
    max_steps: Array
    most_steps: int | None = static()
    history: bool = static()
    progress: Progress | None = None
    unknown: float | None = static(default=None)
    suits_engine: bool = static(default=False)
    confirms: bool = static(default=True)
    derivative: str = static(default="implicit")

    @staticmethod
    def of(
        problem: Problem,
        x0: PyTree,
        solver: Any,
        tol: Any,
        max_steps: Any,
        history: bool = False,
        derivative: str = "implicit",
    ) -> "Task":
        if x0 is not None or problem.loss._design is None:
            x0 = as_start(problem.loss, x0)
        # Traced here, a new closure finds the program of an earlier one. A mesh would retype `x0`.
        traces = any(part._holds_functions for part in problem.penalty._parts())
        if (traces or problem.loss._is_made_anew) and all(
            m.empty for m in meshes_of((problem, x0))
        ):
            problem = problem._exposed(as_start(problem.loss, None) if x0 is None else x0)
        task = Task.options(solver, tol, max_steps, history, derivative)._replace(
            problem=problem, x0=x0
        )
        suits = task.solver is None and problem.loss._suits_engine and problem.penalty._suits_engine
        return task._replace(suits_engine=suits and derivative != "unrolled")

    @staticmethod
    def options(
        solver: Any, tol: Any, max_steps: Any, history: bool = False, derivative: str = "implicit"
    ) -> "Task":
        """A task that has yet to be given its problem."""
        if solver is not None and not isinstance(solver, Solver):
            raise TypeError(
                f"solver must be None or an instance such as solvers.ProxNewton(), not {solver!r}."
            )
        check_choice("derivative", derivative, "implicit", "inexact", "unrolled")
        sized = "history=True" if history else 'derivative="unrolled"' * (derivative == "unrolled")
        if sized and is_traced(max_steps):
            raise ValueError(f"{sized} needs a concrete max_steps, which sets its length.")
        steps, absent = _as_step_limit(max_steps), cast(Any, None)
        return Task(
            problem=absent,
            solver=solver,
            x0=None,
            tol=_as_tolerance(tol),
            max_steps=steps,
            most_steps=int(steps) if sized else None,
            history=bool(history),
            unknown=_unknown(),
            derivative=derivative,
        )

    def settled(self, *other_inputs: PyTree) -> "Task":
        """With every default but the solver filled in, and every array that it uses a leaf."""
        x0 = start_of(self.problem, self.x0)
        x0 = vary(x0, varying_axes(self.solver, self.tol, self.max_steps, other_inputs))
        return self._replace(problem=self.problem._exposed(x0), x0=x0).with_limits()

    def with_limits(self) -> "Task":
        """With the default tolerance and step limit filled in."""
        loss: Any = self.problem.loss  # only a linear one may lack `x0`
        dtype = loss.X.dtype if self.x0 is None else Layout.of(self.x0).dtype
        solver = ProxNewton() if self.suits_engine else self.chosen_solver()
        return self.with_defaults(dtype, solver._default_max_steps)

    def with_defaults(self, dtype: Any, steps: int) -> "Task":
        def filled(given: Any, default: Any) -> Any:
            xp, given = inspectable(given)
            return xp.where(given == _DEFAULT, default, given)

        return self._replace(
            tol=filled(self.tol, default_tolerance(dtype)).astype(dtype),
            max_steps=filled(self.max_steps, steps),
            most_steps=steps if self.most_steps == _DEFAULT else self.most_steps,
        )

    @property
    def recorded(self) -> int | None:
        """The step limit if a history is kept."""
        return self.most_steps if self.history else None

    @property
    def has_step_limit(self) -> bool:
        """Whether the user gave one."""
        return is_traced(self.max_steps) or bool(self.max_steps != _DEFAULT)

    @property
    def has_terms(self) -> bool:
        """Whether the penalty has no prox, so that some terms need dual variables."""
        return bool(self.problem.penalty._split(self.x0).terms)

    def block(self) -> int:
        """The number of steps between two checks."""
        return 1 if self.history else self.chosen_solver()._steps_per_check

    def prepared(self) -> "Task":
        loss = self.problem.loss._prepared()
        return self._replace(problem=self.problem._replace(loss=loss))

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
        if self.has_terms:
            return PrimalDual()
        if self.derivative == "unrolled" or not self.problem.penalty._is_valued:
            return FISTA()
        if self.problem.loss._is_on_images:  # no working set can make their products cheaper
            return FISTA()
        objective = Objective.of(self.problem, self.x0)
        linear = objective.loss.linear
        on_gram = linear is not None and linear.has_row_weights and has_cheap_gram(linear.X)
        newton = objective.separable is not None or (on_gram and not lockstep.value)
        return ProxNewton() if newton else FISTA()

    def lockstep(self) -> Lockstep | None:
        """Whether a batch of such tasks can take its steps together, and when a CPU should."""
        loss = self.problem.loss
        fewest = (self.solver or ProxNewton())._lockstep_on_cpu(loss._design)
        if fewest is None or not loss._suits_lockstep or self.progress is not None:
            return None
        entries = largest_array(self.problem.loss, self.x0)
        return Lockstep(np.inf if self.solver is None else fewest, entries)

    def valid(self, rows: bool = True) -> Array:
        """Without `rows`, those of a linear loss are left to the engine."""
        loss: Any = self.problem.loss
        valid = loss._valid() if rows else loss._valid_parameters()
        valid &= self.problem.penalty._valid() & (self.solver is None or self.solver._valid())
        valid &= (self.tol >= 0) & (self.max_steps >= 0)
        if self.x0 is not None:
            valid &= jnp.isfinite(Layout.of(self.x0).flatten(self.x0)).all()
        return jnp.asarray(valid)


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
    return xp.asarray(xp.minimum(value, min(2**30, np.iinfo(value.dtype).max))).astype(np.int32)
