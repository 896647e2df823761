"""Tasks as calls of the CPU engine."""

import math
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxprox import _engine
from jaxprox._base import over_members
from jaxprox._driver._folds import Folds
from jaxprox._driver._grid import Grid
from jaxprox._driver._progress import Progress
from jaxprox._driver._solution import History, Solution
from jaxprox._driver._task import Task
from jaxprox.solvers import Problem, is_valid

Function = Callable[..., Any]
Outputs = dict[str, Any]  # of the operation "solve"

_BRIEF_ENTRIES = 2**14  # so few that even a very hard problem takes less than a second


def run(eager: Function, compiled: Function, task: Task, *others: Any) -> Any:
    """Only a compiled program can hide the NaNs that mean "unknown" from `jax.debug_nans`."""
    suits = task.suits_engine and task.unknown is None
    return _engine.run(eager, compiled, task, *others, suits=suits)


def either(task: Task, on_engine: Function, in_jax: Function) -> Function:
    """A bar inside a compiled program takes a callback at each step, which the engine lacks."""
    return _engine.either(on_engine, in_jax, suits=task.suits_engine and task.progress is None)


def solve_eagerly(
    task: Task, grid: Grid | None = None, folds: Folds | None = None, own: Sequence[Any] = ()
) -> Outputs:
    """Checks and defaults are worked out on the host, so that only the call itself is compiled.

    The leaves `own` have a first axis for the members of a batch, whose checks are left to the
    caller.
    """
    if not own:
        is_valid(task.problem)
    members, progress = len(own[0]) if own else 1, task.progress
    if progress is not None and members > 1:
        progress = progress._replace(total=members * (progress.total or 1))
    task = task.with_limits()._replace(progress=None)

    def call(mailbox: np.ndarray) -> Outputs:
        args = task, True, grid, folds, mailbox
        if not own:
            return solve(*args)
        batched = tuple(any(leaf is other for other in own) for leaf in jax.tree.leaves(args))
        return _solve_members(batched, *args)

    loss: Any = task.problem.loss
    work = max(leaf.size for leaf in jax.tree.leaves(loss)) * math.prod(loss.y.shape[1:]) * members
    work *= (grid.ratios.size if grid else 1) * (len(folds.training) if folds else 1)
    return watch(call, progress, work <= _BRIEF_ENTRIES)


def watch(call: Callable[[np.ndarray], Outputs], progress: Progress | None, brief: bool) -> Outputs:
    """As `_engine.watched`, with a bar that ends on the outputs `num_steps`, `value` and `gap`."""
    if progress is None:
        return _engine.watched(call, brief)
    with closing(progress.bar()) as bar:
        found = _engine.watched(call, brief, bar)
        steps, value, gap = (np.asarray(found[k]).flat[-1] for k in ("num_steps", "value", "gap"))
        bar(bar.total or steps, value, gap)
    return found


@jax.jit
def solve(
    task: Task, valid: Any, grid: Grid | None = None, folds: Any = None, mailbox: Any = None
) -> Outputs:
    problem = _described(task.problem)
    strength = problem.pop("strength")
    return _engine.call(
        "solve",
        **problem,
        **limits(task),
        x0=task.x0,
        strengths=grid.ratios if grid else strength,
        lambda_max=grid and grid.lambda_max,
        relative=grid and grid.relative,
        training=folds and folds.training,
        held_out=folds and folds.held_out,
        kept_folds=len(folds.training) if grid and folds and folds.keep_fits(task, grid) else 0,
        valid=valid,
        checks_rows=mailbox is None,  # a plain call has been checked on the host
        mailbox=mailbox,
    )


@partial(jax.jit, static_argnums=0)
def _solve_members(batched: tuple[bool, ...], *args: Any) -> Outputs:
    return over_members(solve, batched)(*args)


@jax.jit
def solve_on_face(problem: Problem, x: Array, rhs: Array) -> Array:
    """As `_sensitivity.solve_on_face`."""
    return _engine.call("solve_on_face", **_described(problem), x0=x, rhs=rhs)


def _described(problem: Problem) -> dict[str, Any]:
    loss: Any = problem.loss
    x = jax.lax.full(loss._shape, 0, loss.X.dtype)
    return {"X": loss._design, **loss._for_engine(), **problem.penalty._for_engine(x)}


def limits(task: Task) -> dict[str, Any]:
    history = 0 if task.recorded is None else task.recorded + 1
    return {"tol": task.tol, "max_steps": task.max_steps, "history": history}


def as_solution(found: Outputs) -> Solution:
    history = History(*(found[f"history_{name}"] for name in ("value", "optimality", "gap")))
    names = "x", "value", "optimality", "gap", "status", "converged", "num_steps"
    fields = {name: found[name] for name in names}
    return Solution(**fields, history=history if history.value.shape[-1] else None)
