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
from jaxprox._driver._progress import Progress
from jaxprox._driver._solution import History, Solution
from jaxprox._driver._task import Task
from jaxprox._engine import Answers, Plan
from jaxprox.losses import LossView
from jaxprox.penalties import PenaltyView
from jaxprox.solvers import Problem, is_valid

_BRIEF_ENTRIES = 2**14  # so few that even a very hard problem takes less than a second


def is_direct(task: Task, *others: Any) -> bool:
    """Whether the engine alone can answer, with no derivative to attach and nothing to batch."""
    return task.native and task.unknown is None and _engine.is_direct((task, others))


def is_traceable(task: Task) -> bool:
    """A bar inside a compiled program takes a callback at each step, which the engine lacks."""
    return task.native and task.progress is None


def call_directly(task: Task, own: Sequence[Any] = (), **options: Any) -> tuple[Solution, Answers]:
    """Checks and defaults are worked out on the host, so that only the call itself is compiled.

    `options` are further fields of the `Plan`. The leaves `own` have a first axis for the members
    of a batch, whose checks are left to the caller.
    """
    if not own:
        is_valid(task.problem)
    task = task.with_limits()
    plan = Plan(task.tol, task.max_steps, x0=task.x0, recorded=task.recorded, **options)
    members = len(own[0]) if own else 1
    progress = task.progress
    if progress is not None and members > 1:
        progress = progress._replace(total=members * (progress.total or 1))

    def run(mailbox: np.ndarray) -> Answers:
        args = task.problem, plan._replace(mailbox=mailbox)
        if not own:
            return _call(*args)
        batched = tuple(any(leaf is other for other in own) for leaf in jax.tree.leaves(args))
        return _call_for_members(batched, *args)

    answers = watch(run, progress, _work(task, plan) * members <= _BRIEF_ENTRIES)
    return _as_solution(task, answers), answers


def watch(run: Callable[[np.ndarray], Any], progress: Progress | None, brief: bool) -> Any:
    """As `_engine.watched`, with a bar that ends on the answer's `num_steps`, `value` and `gap`."""
    if progress is None:
        return _engine.watched(run, brief)
    with closing(progress.bar()) as bar:
        answers = _engine.watched(run, brief, bar)
        last = (answers.num_steps, answers.value, answers.gap)
        steps, value, gap = (np.ravel(np.asarray(a))[-1] for a in last)
        bar(bar.total or steps, value, gap)
    return answers


def _work(task: Task, plan: Plan) -> int:
    loss: Any = task.problem.loss
    entries = max(leaf.size for leaf in jax.tree.leaves(loss))
    entries *= math.prod(loss.y.shape[1:])
    return entries * np.size(plan.strengths) * (1 if plan.training is None else len(plan.training))


def call(task: Task, **options: Any) -> tuple[Solution, Answers]:
    """The same for a settled task, under a trace."""
    plan = Plan(task.tol, task.max_steps, task.valid(), task.x0, recorded=task.recorded, **options)
    answers = _call(task.problem, plan)
    return _as_solution(task, answers), answers


def solve_on_face(problem: Problem, x: Array, rhs: Array) -> Array:
    """As `_sensitivity.solve_on_face`."""
    return _call(problem, Plan(0.0, np.int32(0), x0=x, rhs=rhs)).x.ravel()


@jax.jit
def _call(problem: Problem, plan: Plan) -> Answers:
    loss = LossView(problem.loss)
    terms = PenaltyView(problem.penalty).for_engine(loss.coefficients())
    return _engine.solve(loss.for_engine(), terms, plan)


@partial(jax.jit, static_argnums=0)
def _call_for_members(batched: tuple[bool, ...], problem: Problem, plan: Plan) -> Answers:
    return over_members(_call, batched)(problem, plan)


def _as_solution(task: Task, found: Answers) -> Solution:
    history = History(found.history_value, found.history_optimality, found.history_gap)
    return Solution(
        x=found.x,
        value=found.value,
        optimality=found.optimality,
        gap=found.gap,
        status=found.status,
        converged=found.converged,
        num_steps=found.num_steps,
        history=None if task.recorded is None else history,
    )
