"""Tasks as calls of the CPU engine."""

from typing import Any

import jax
import numpy as np

from jaxprox import _engine
from jaxprox._driver.solution import History, Solution
from jaxprox._driver.task import Task
from jaxprox._engine import Answers, Plan
from jaxprox.losses._linear import LinearLoss
from jaxprox.solvers._problem import Problem

_BRIEF_ENTRIES = 2**19


def is_direct(task: Task, *others: Any) -> bool:
    """Whether the engine alone can answer, with no derivative to attach and nothing to batch."""
    return task.native and task.unknown is None and _engine.is_direct((task, others))


def is_traceable(task: Task) -> bool:
    """A bar inside a compiled program takes a callback at each step, which the engine lacks."""
    return task.native and task.progress is None


def call_directly(task: Task, **options: Any) -> tuple[Solution, Answers]:
    """Checks and defaults are worked out on the host, so that only the call itself is compiled.

    `options` are further fields of the `Plan`.
    """
    task.problem.loss._valid()
    task.problem.penalty._valid()
    task, bar = task.with_limits(), None if task.progress is None else task.progress.bar()
    plan = Plan(task.tol, task.max_steps, x0=task.x0, recorded=task.recorded, **options)
    try:
        answers = _engine.watched(
            lambda box: _call(task.problem, plan._replace(mailbox=box)), _is_brief(task, plan), bar
        )
        if bar is not None:
            value, gap = (np.ravel(np.asarray(a))[-1] for a in (answers.value, answers.gap))
            bar(bar.total or int(answers.num_steps), value, gap)
    finally:
        if bar is not None:
            bar.close()
    return _as_solution(task, answers), answers


def _is_brief(task: Task, plan: Plan) -> bool:
    entries = max(leaf.size for leaf in jax.tree.leaves(task.problem.loss))
    solves = np.size(plan.strengths) * (1 if plan.training is None else len(plan.training))
    return entries * solves <= _BRIEF_ENTRIES


def call(task: Task, **options: Any) -> tuple[Solution, Answers]:
    """The same for a settled task, under a trace."""
    plan = Plan(task.tol, task.max_steps, task.valid(), task.x0, recorded=task.recorded, **options)
    answers = _call(task.problem, plan)
    return _as_solution(task, answers), answers


@jax.jit
def _call(problem: Problem, plan: Plan) -> Answers:
    loss = problem.loss
    assert isinstance(loss, LinearLoss)
    x = jax.lax.full(loss._shape, 0, loss.X.dtype)  # only its type is used
    return _engine.solve(loss._for_engine(), problem.penalty._for_engine(x), plan)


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
