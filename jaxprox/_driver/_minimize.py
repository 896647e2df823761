"""`minimize`."""

from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxprox._base import (
    PyTree,
    differentiable_steps,
    is_eager,
    jit_on_any_mesh,
    with_own_transfers,
)
from jaxprox._driver import _native
from jaxprox._driver._batching import batchable
from jaxprox._driver._certificate import seems_optimal
from jaxprox._driver._explain import explain
from jaxprox._driver._implicit import differentiable
from jaxprox._driver._loop import run
from jaxprox._driver._progress import Progress
from jaxprox._driver._solution import Solution, Status
from jaxprox._driver._task import Task
from jaxprox._driver._unrolled import unrolled
from jaxprox.solvers import LHAC, Objective, Problem, Solver, start_of

_FEW_UNKNOWNS = 256  # up to so many, even the worst Newton system takes few products
_QUICK_STEPS = 400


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
    derivative: Literal["implicit", "inexact", "unrolled"] = "implicit",
) -> Solution:
    """Minimise `loss(x, *args) + penalty(x)`.

    New data, strengths or tolerances of the same shapes do not compile the solve again. Mistakes
    raise if their values are concrete, and come back as `status` under a trace. An untraced solve
    that does not converge warns.

    `x` and `value` have derivatives, forward and reverse, with respect to everything in the loss
    and the penalty.

    Args:
        loss: One of `jaxprox.losses`, a smooth JAX function of a pytree, or None.
        penalty: One of `jaxprox.penalties`, a sum of such, None, or a pytree of those that matches
            `x0`.
        x0: The starting point. A linear model starts from zero by default.
        solver: One of `jaxprox.solvers`. By default the fastest that suits the problem.
        args: Further traced arguments of a callable loss.
        tol: The allowed `(value − optimum) / scale`: 1e-6 in float64 and 1e-4 in float32. The
            scale is the value less any constant in it, such as the deviance plus the penalty.
        max_steps: By default 500 for ProxNewton, 5000 for FaRSA, 10000 for LHAC, 50000 for FISTA,
            and from 500 to 200000 for the others.
        history: Record the value, optimality and gap of every step.
        progress: Show a bar, under `jit` too. It needs tqdm. Off, it is not even compiled.
        derivative: "implicit" takes it from the optimality conditions, and is NaN where those fail.
            "inexact" applies the same formula wherever the solve stopped. "unrolled" goes through
            the steps that were taken, by default FISTA's or PrimalDual's, and reaches `x0` too.
            With those two, reaching `max_steps` gives no warning.

    >>> from jaxprox import losses, penalties
    >>> solution = minimize(losses.Squared([[1.0, 0.5]], [3.0]), penalties.L1(1.0))
    >>> solution.x.round(6).tolist(), bool(solution.converged)
    ([2.0, 0.0], True)

    Reference: Fercoq, Gramfort and Salmon, "Mind the Duality Gap: Safer Rules for the Lasso".
    """
    problem = Problem(loss, penalty, args=args)
    task = Task.of(problem, x0, solver, tol, max_steps, history, derivative)
    task = task._replace(progress=Progress.of(progress, "minimize"))
    solution = _solve_function(task) if _is_left_to_choose(task) else solve_task(task)
    explain("minimize", task.problem, solution, may_stop_early=derivative != "implicit")
    return solution


def _is_left_to_choose(task: Task) -> bool:
    """Whether it is a user's function, for which the default would be `ProxNewton`."""
    problem = task.problem
    if (
        task.solver is not None
        or task.derivative == "unrolled"
        or problem.loss._structure != "function"
    ):
        return False
    x0 = start_of(problem, None) if task.x0 is None else task.x0
    return jax.eval_shape(type(problem.penalty)._separable, problem.penalty, x0) is not None


def _solve_function(task: Task) -> Solution:
    """LHAC is the quicker to compile and to run. Newton's method copes better with bad scaling."""
    quick = task._replace(solver=LHAC())
    if not is_eager(task) or task.history or task.progress is not None or task.has_step_limit:
        size = sum(leaf.size for leaf in jax.tree.leaves(task.x0))
        return solve_task(quick if size > _FEW_UNKNOWNS else task)
    first = solve_task(quick._replace(max_steps=np.array(_QUICK_STEPS, np.int32)))
    if not _stopped_short(first):
        return first
    second = solve_task(task._replace(x0=first.x))
    return second._replace(num_steps=jnp.asarray(np.add(first.num_steps, second.num_steps)))


def _stopped_short(solution: Solution) -> bool:
    return Status.CONVERGED < int(solution.status) < Status.NON_FINITE


def solve_task(task: Task) -> Solution:
    def eagerly(task: Task) -> Solution:
        return _native.as_solution(_native.solve_eagerly(task))

    return _native.run(eagerly, _solve_compiled, task)


def _solve_compiled(task: Task) -> Solution:
    """Where the gap can end the solve, the estimate is a second program, or is left out."""
    loss, penalty = task.problem.loss, task.problem.penalty
    if not (penalty._is_coercive() and (loss._has_dual or penalty._has_lambda_max)):
        return _solve_with_derivatives(task)
    if not is_eager(task):
        return _solve_with_derivatives(task._replace(confirms=not loss._has_dual))
    solution = _solve_with_derivatives(task._replace(confirms=False))
    return _confirmed(task, solution) if _stopped_short(solution) else solution


@jit_on_any_mesh
def _confirmed(task: Task, solution: Solution) -> Solution:
    task = task.settled().prepared()
    objective, start = Objective.start(task.problem, task.x0)
    point = objective.loss.evaluate(objective.loss.layout.flatten(solution.x))
    stalled = solution.status != Status.MAX_STEPS
    converged = seems_optimal(objective, point, objective.level(point), task.tol, start, stalled)
    status = jnp.where(converged, jnp.int32(Status.CONVERGED), solution.status)
    return solution._replace(status=status, converged=converged)


@jit_on_any_mesh
def _solve_with_derivatives(task: Task) -> Solution:
    task, from_zero = task.settled(), task.x0 is None
    in_jax = batchable(_solve, task.lockstep())
    solve = _native.either(task, partial(_solve_natively, from_zero), in_jax)
    attach = unrolled if task.derivative == "unrolled" else differentiable
    return attach(task, task.debuggable(solve(lax.stop_gradient(task))))


@partial(jax.jit, static_argnums=0)
def _solve_natively(from_zero: bool, task: Task) -> Solution:
    task = task._replace(x0=None) if from_zero else task
    return _native.as_solution(_native.solve(task, task.valid(rows=False)))


@jax.jit
def _solve(task: Task) -> Solution:
    task = task.prepared()
    with differentiable_steps(task.derivative == "unrolled"):
        return run(task, task.chosen_solver()._start(task.problem, task.x0))[0]
