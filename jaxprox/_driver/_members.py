"""Many concrete solves as one batch, for the models and the estimators."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxprox._base import PyTree, over_members
from jaxprox._driver import _native
from jaxprox._driver._minimize import solve_task
from jaxprox._driver._path import Grid, Path, follow_task
from jaxprox._driver._solution import Solution
from jaxprox._driver._task import Task
from jaxprox._engine import is_on_an_accelerator
from jaxprox.losses import LossView


def solve_targets(task: Task, strengths: np.ndarray | None = None) -> tuple[Solution, np.ndarray]:
    """A solve of its own for each column of the loss's `y` and of `x0`, and the best intercepts.

    `strengths` gives each target its own. Results are NumPy arrays with the targets along their
    first axis.
    """
    view = LossView(task.problem.loss)
    loss = view.centred()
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
        return fit, loss.intercept(fit.x)  # type: ignore[union-attr]

    if _native.is_direct(task):
        fits, found = _native.call_directly(task, own=own)
        fits, intercepts = jax.tree.map(np.asarray, (fits, found.intercept))
    else:
        fits, intercepts = _in_jax(solve, (task,), own)
    return fits, view.uncentred(np.asarray(fits.x).T, intercepts)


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
    if not _native.is_direct(task):
        return _in_jax(follow_task, (task, grid), own)
    fits, found = _native.call_directly(task, own=own, **grid.for_engine())
    return jax.tree.map(np.asarray, Path(**vars(fits), strengths=found.strengths))


def member(batch: PyTree, k: int) -> PyTree:
    return jax.tree.map(lambda field: field[k], batch)


def _in_jax(function: Any, args: tuple[Any, ...], own: Sequence[Any]) -> Any:
    """`vmap` compiles anew for each size of batch, which only lockstep repays."""
    batched = jax.tree.map(lambda leaf: any(leaf is other for other in own), args)

    def one(k: int) -> Any:
        return jax.tree.map(lambda own, leaf: leaf[k] if own else leaf, batched, args)

    size, task = len(own[0]), one(0)[0]
    together = task.lockstep()
    if together is not None and size >= (
        2 if is_on_an_accelerator(args) else together.fewest_on_cpu
    ):
        return jax.tree.map(np.asarray, over_members(function, batched)(*args))
    return _stacked([function(*one(k)) for k in range(size)])


def _stacked(results: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *fields: np.stack(fields), *results)
