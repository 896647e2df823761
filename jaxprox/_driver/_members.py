"""Many concrete solves as one batch, for the models and the estimators."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxprox._base import PyTree, over_members
from jaxprox._driver import _native
from jaxprox._driver._grid import Grid
from jaxprox._driver._minimize import solve_task
from jaxprox._driver._path import Path, as_path, follow_task
from jaxprox._driver._solution import Solution
from jaxprox._driver._task import Task
from jaxprox._engine import by_platform


def solve_targets(task: Task, strengths: np.ndarray | None = None) -> tuple[Solution, np.ndarray]:
    """A solve of its own for each column of the loss's `y` and of `x0`, and the best intercepts.

    `strengths` gives each target its own. Results are NumPy arrays with the targets along their
    first axis.
    """
    given: Any = task.problem.loss
    loss = given._replace(_origins=None)  # so that each intercept is for the data as it is held
    own = y, offset, x0 = [
        None if a is None else np.reshape(np.asarray(a), (len(a), -1)).T
        for a in (loss.y, loss.offset, task.x0)
    ]
    loss, penalty = loss._replace(y=y, offset=offset), task.problem.penalty
    if strengths is not None:
        penalty = penalty._replace(strength=strengths)
        own.append(strengths)
    task = task._replace(problem=task.problem._replace(loss=loss, penalty=penalty), x0=x0)

    def solve(task: Task) -> tuple[Solution, Any]:
        fit, loss = solve_task(task), task.problem.loss
        return fit, loss.intercept(fit.x)  # type: ignore[attr-defined]

    def eagerly(task: Task) -> tuple[Solution, Any]:
        found = jax.tree.map(np.asarray, _native.solve_eagerly(task, own=own))
        return _native.as_solution(found), found["intercept"]

    fits, intercepts = _native.run(eagerly, partial(_in_jax, solve, own), task)
    return fits, given._uncentred(np.asarray(fits.x).T, intercepts)


def follow_all(tasks: Sequence[Task], grids: Sequence[Grid]) -> Path:
    """The paths of tasks that have the same shapes and limits, stacked as NumPy arrays."""
    own = []

    def stack(first: Any, *others: Any) -> Any:
        if all(other is first or np.array_equal(other, first) for other in others):
            return first
        own.append(np.stack([first, *others]))
        return own[-1]

    task, grid = jax.tree.map(stack, tasks[0], *tasks[1:]), jax.tree.map(stack, *grids)
    if not own:
        return _stacked([follow_task(task, grid)] * len(tasks))

    def eagerly(task: Task, grid: Grid) -> Path:
        return as_path(jax.tree.map(np.asarray, _native.solve_eagerly(task, grid, own=own)))

    return _native.run(eagerly, partial(_in_jax, follow_task, own), task, grid)


def member(batch: PyTree, k: int) -> PyTree:
    return jax.tree.map(lambda field: field[k], batch)


def _in_jax(function: Any, own: Sequence[Any], *args: Any) -> Any:
    """`vmap` compiles anew for each size of batch, which only lockstep repays."""
    batched = jax.tree.map(lambda leaf: any(leaf is other for other in own), args)

    def one(k: int) -> Any:
        return jax.tree.map(lambda own, leaf: leaf[k] if own else leaf, batched, args)

    size, task = len(own[0]), one(0)[0]
    together = task.lockstep()
    fewest = together.fewest_on_cpu if together else np.inf
    if together and size >= by_platform(args, one_cpu=fewest, cpus=fewest, accelerator=2):
        return jax.tree.map(np.asarray, over_members(function, batched)(*args))
    return _stacked([function(*one(k)) for k in range(size)])


def _stacked(results: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *fields: np.stack(fields), *results)
