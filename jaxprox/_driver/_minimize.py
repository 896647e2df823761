"""`minimize`."""

from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxprox._base import PyTree, is_eager, jit_on_any_mesh, with_own_transfers
from jaxprox._driver import _native
from jaxprox._driver._batching import batchable
from jaxprox._driver._explain import explain
from jaxprox._driver._implicit import differentiable
from jaxprox._driver._loop import run
from jaxprox._driver._progress import Progress
from jaxprox._driver._separation import is_suspect, unless_separated
from jaxprox._driver._solution import Solution
from jaxprox._driver._task import Task
from jaxprox.solvers import Objective, Problem, Solver


@with_own_transfers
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
    progress: bool = False,
) -> Solution:
    """Minimise `loss(x, *args) + penalty(x)`.

    The whole solve is one compiled program. New data, strengths or tolerances of the same shapes
    do not compile it again. Mistakes raise if their values are concrete, and come back as
    `status` under a trace. An untraced solve that does not converge warns.

    `x` and `value` have derivatives, forward and reverse, with respect to everything in the loss
    and the penalty. They come from the optimality conditions, and are NaN where those fail.

    Args:
        loss: One of `jaxprox.losses`, or a smooth JAX function of a pytree.
        penalty: One of `jaxprox.penalties`, None, or a pytree of those that matches `x0`.
        x0: The starting point. A linear model starts from zero by default.
        solver: One of `jaxprox.solvers`. By default the fastest that suits the problem.
        args: Further traced arguments of a callable loss.
        tol: The allowed `(value − optimum) / scale`: 1e-6 in float64 and 1e-4 in float32. The
            scale is the value less any constant in it, such as the deviance plus the penalty.
        max_steps: By default 500 for ProxNewton, 5000 for FaRSA, 10000 for LHAC, 50000 for FISTA,
            and from 500 to 200000 for the others.
        history: Record the value, optimality and gap of every step.
        progress: Show a bar, under `jit` too. It needs tqdm. Off, it is not even compiled.

    >>> from jaxprox import losses, penalties
    >>> solution = minimize(losses.Squared([[1.0, 0.5]], [3.0]), penalties.L1(1.0))
    >>> solution.x.round(6).tolist(), bool(solution.converged)
    ([2.0, 0.0], True)

    Reference: Fercoq, Gramfort and Salmon, "Mind the Duality Gap: Safer Rules for the Lasso".
    """
    task = Task.of(Problem(loss, penalty, args=args), x0, solver, tol, max_steps, history)
    solution = solve_task(task._replace(progress=Progress.of(progress, "minimize")))
    explain("minimize", task.problem, solution)
    return solution


def solve_task(task: Task) -> Solution:
    def eagerly(task: Task) -> Solution:
        return _native.as_solution(_native.solve_eagerly(task))

    return _native.run(eagerly, _solve_compiled, task)


def _solve_compiled(task: Task) -> Solution:
    loss: Any = task.problem.loss
    if loss._design is None or not is_eager(task):
        return _solve_with_derivatives(task)
    # A plain call compiles the search for separation only if it ends without a proof.
    solution = _solve_with_derivatives(task._replace(seeks_separation=False))
    seen = jax.device_get(solution._replace(x=None, history=None))
    suspect = is_suspect(seen, seen.value - np.asarray(loss._constant()))
    return _unless_separated(task, solution) if suspect else solution


@jit_on_any_mesh
def _unless_separated(task: Task, solution: Solution) -> Solution:
    objective = Objective.of(task.settled().prepared().problem, solution.x)
    point = objective.loss.evaluate(objective.loss.layout.flatten(solution.x))
    return unless_separated(solution, objective, point)


@jit_on_any_mesh
def _solve_with_derivatives(task: Task) -> Solution:
    task, from_zero = task.settled(), task.x0 is None
    in_jax = batchable(_solve, task.lockstep())
    solve = _native.either(task, partial(_solve_natively, from_zero), in_jax)
    return differentiable(task, task.debuggable(solve(lax.stop_gradient(task))))


@partial(jax.jit, static_argnums=0)
def _solve_natively(from_zero: bool, task: Task) -> Solution:
    task = task._replace(x0=None) if from_zero else task
    return _native.as_solution(_native.solve(task, task.valid()))


@jax.jit
def _solve(task: Task) -> Solution:
    task = task.prepared()
    return run(task, task.chosen_solver()._start(task.problem, task.x0))[0]
