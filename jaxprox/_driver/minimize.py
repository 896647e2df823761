"""`minimize`."""

import warnings
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxprox._checks import as_numbers, as_reals, inspectable, is_traced, nonnegative, require
from jaxprox._driver.loop import run
from jaxprox._driver.solution import ConvergenceWarning, Solution, Status
from jaxprox._layout import Layout
from jaxprox._pytree import PyTree
from jaxprox.losses._convert import as_start
from jaxprox.losses._linear import LinearLoss
from jaxprox.quadratic._local import local_hessian, uses_gram
from jaxprox.solvers import FISTA, ProxNewton, Solver
from jaxprox.solvers._problem import Objective, Problem


def minimize(
    loss: Any,
    penalty: Any = None,
    x0: PyTree = None,
    *,
    solver: Solver | None = None,
    args: tuple[PyTree, ...] = (),
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    history: bool = False,
) -> Solution:
    """Minimise `loss(x, *args) + penalty(x)`.

    The whole solve is one compiled program. New data, strengths or tolerances of the same shapes
    do not compile it again. Mistakes raise if their values are concrete, and come back as
    `status` under a trace. An untraced solve that does not converge warns.

    Args:
        loss: One of `jaxprox.losses`, or a smooth JAX function of a pytree.
        penalty: One of `jaxprox.penalties`, None, or a pytree of those that matches `x0`.
        x0: The starting point. A linear model starts from zero by default.
        solver: One of `jaxprox.solvers`. By default the fastest that suits the problem.
        args: Further traced arguments of a callable loss.
        tol: The allowed `(value − optimum) / |value|`: 1e-6 in float64 and 1e-4 in float32.
        max_steps: By default 500 for ProxNewton, 5000 for FaRSA, 10000 for LHAC, 50000 for FISTA.
        history: Record the value, optimality and gap of every step.

    >>> from jaxprox import losses, penalties
    >>> solution = minimize(losses.Squared([[1.0, 0.5]], [3.0]), penalties.L1(1.0))
    >>> solution.x.round(6).tolist(), bool(solution.converged)
    ([2.0, 0.0], True)

    Reference: Fercoq, Gramfort and Salmon, "Mind the Duality Gap: Safer Rules for the Lasso".
    """
    problem = Problem(loss, penalty, args=args)
    if x0 is not None or not isinstance(problem.loss, LinearLoss):
        x0 = as_start(problem.loss, x0)
    check_solver(solver)
    if history and is_traced(max_steps):
        raise ValueError("history=True needs a concrete max_steps, which sets its length.")
    steps = as_step_limit(max_steps)
    recorded = int(steps) if history else None
    solution = _solve(problem, solver, x0, as_tolerance(tol), steps, recorded)
    if not is_traced(solution):
        explain(problem, solution)
    return solution


@partial(jax.jit, static_argnames="recorded")
def _solve(
    problem: Problem, solver: Solver | None, x0: PyTree, tol: Any, max_steps: Any, recorded: Any
) -> Solution:
    x0 = as_start(problem.loss, x0)
    solver = choose_solver(problem, x0) if solver is None else solver
    dtype = Layout.of(x0).dtype
    tol = jnp.where(tol == _DEFAULT, 1e-6 if dtype == np.float64 else 1e-4, tol).astype(dtype)
    max_steps = jnp.where(max_steps == _DEFAULT, solver._default_max_steps, max_steps)
    valid = problem.loss._valid() & problem.penalty._valid() & (tol >= 0) & (max_steps >= 0)
    valid &= jnp.isfinite(Layout.of(x0).flatten(x0)).all()
    length = None
    if recorded is not None:
        length = 1 + (solver._default_max_steps if recorded == _DEFAULT else recorded)
    return run(problem, solver, solver.init(problem, x0), tol, max_steps, valid, length)[0]


def choose_solver(problem: Problem, x: PyTree) -> Solver:
    """Newton steps, unless each would need as many proxes and products as a first-order solve."""
    objective = Objective.of(problem, x)
    if objective.separable is not None or uses_gram(local_hessian(objective.loss, False)):
        return ProxNewton()
    return FISTA()


def check_solver(solver: Any) -> None:
    if solver is not None and not isinstance(solver, Solver):
        raise TypeError(
            f"solver must be None or an instance such as solvers.ProxNewton(), not {solver!r}."
        )


# Stands for None as a number, so that giving a value does not change the compiled program.
_DEFAULT = -(2**31)


def as_tolerance(tol: ArrayLike | None) -> Any:
    if tol is None:
        return np.array(_DEFAULT, float)
    value = as_reals(tol, "tol")
    if value.ndim != 0:
        raise ValueError(f"tol must be one number, not shape {value.shape}.")
    nonnegative(value, "tol")
    return value


def as_step_limit(max_steps: ArrayLike | None) -> Any:
    if max_steps is None:
        return np.array(_DEFAULT, np.int32)
    xp, value = inspectable(as_numbers(max_steps, "max_steps"))
    if value.ndim != 0 or value.dtype.kind not in "iu":
        raise TypeError(f"max_steps must be an integer, not {max_steps!r}.")
    require(value >= 0, "max_steps must be at least 0.")
    return xp.asarray(xp.minimum(value, 2**30)).astype(np.int32)


def explain(problem: Problem, solution: Solution) -> None:
    """Raise for input that only the solve could show to be bad; warn if it did not converge."""
    status = Status(int(solution.status))
    if status == Status.CONVERGED:
        return
    if status == Status.INVALID_INPUT:
        problem.loss._valid()
        problem.penalty._valid()
    if status >= Status.NON_FINITE and int(solution.num_steps) == 0:
        # Checking the matrix beforehand would cost every solve a pass over the data.
        if isinstance(problem.loss, LinearLoss):
            finite = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(problem.loss.X))
            require(finite, "X holds NaN or inf. Drop or impute those entries.")
        raise ValueError(
            "The objective or its gradient is not finite at x0. Check the data and args for NaN "
            "and inf, and start inside the domain of the loss."
        )
    message = f"minimize did not converge in {int(solution.num_steps)} steps. {status.message}"
    warnings.warn(message, ConvergenceWarning, stacklevel=3)
