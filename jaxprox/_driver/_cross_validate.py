"""`cross_validate`."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxprox._base import (
    Struct,
    choose,
    inspectable,
    is_traced,
    jit_on_any_mesh,
    non_zeros,
    require,
    scan,
    span,
    summary,
)
from jaxprox._driver import _native
from jaxprox._driver._explain import explain
from jaxprox._driver._folds import Folds
from jaxprox._driver._path import Grid, Path, check_grid, follow
from jaxprox._driver._progress import Progress
from jaxprox._driver._solution import Solution
from jaxprox._driver._task import Task
from jaxprox.losses import LinearLoss, LossView
from jaxprox.prox import safe_sqrt
from jaxprox.solvers import Problem, Solver

_SCORED_AT_ONCE = 16


class CrossValidation(Struct):
    """The result of `cross_validate`, as a pytree.

    Attributes:
        scores: The held-out loss, with one row per fold and one column per strength.
        mean_scores: Its mean over the folds.
        standard_errors: Those of `mean_scores`; zero for a single fold.
        best_strength: The strength of the lowest mean score.
        one_se_strength: The largest strength within one standard error of that score.
        solution: The fit to all rows at `best_strength`.
        one_se_solution: The fit to all rows at `one_se_strength`.
        path: The fits to all rows.
        converged: Whether every solve did.
    """

    strengths: Array
    scores: Array
    mean_scores: Array
    standard_errors: Array
    best_strength: Array
    one_se_strength: Array
    solution: Solution
    one_se_solution: Solution
    path: Path
    converged: Array

    def __repr__(self) -> str:
        return summary(self, self._describe)

    def _describe(self) -> tuple[str, dict[str, str]]:
        def choice(strength: Array, solution: Solution) -> str:
            kept = non_zeros(solution.x, strength.shape)
            return f"strength {span(strength, '.4g')}, with {kept} non-zero"

        folds, strengths = self.scores.shape[-2:]
        outcome = "all converged" if self.converged.all() else "not all converged"
        return f"{folds} folds and {strengths} strengths, {outcome}", {
            "held-out loss": span(self.mean_scores.min(axis=-1), ".6g"),
            "best": choice(self.best_strength, self.solution),
            "one standard error": choice(self.one_se_strength, self.one_se_solution),
        }


def cross_validate(
    loss: LinearLoss,
    penalty: Any,
    strengths: ArrayLike | None = None,
    *,
    folds: Any = 5,
    key: Array | None = None,
    solver: Solver | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    num_strengths: int = 100,
    min_ratio: ArrayLike | None = None,
    progress: bool = False,
) -> CrossValidation:
    """Choose the strength whose fits have the lowest mean loss on rows that they have not seen.

    A fold is a set of sample weights, so `X` is never split. Held-out rows are scored with the
    intercept of the training rows.

    Args:
        loss: One of `jaxprox.losses`.
        folds: A number of shuffled folds, stratified if the loss has classes. Or a fold label per
            row, negative for rows that are never held out; or `(train, test)` pairs of row
            numbers or masks; or a scikit-learn splitter.
        key: The random key of the shuffle; a fixed one by default.

    The other arguments are those of `path`.

    >>> from jaxprox import losses, penalties
    >>> loss = losses.Squared([[1.0], [2.0], [3.0], [4.0]], [2.0, 4.0, 6.0, 8.0])
    >>> float(cross_validate(loss, penalties.L1(1.0), [10.0, 0.1], folds=2).best_strength)
    0.1

    Reference: Hastie, Tibshirani and Friedman, "The Elements of Statistical Learning", §7.10.
    """
    if not isinstance(loss, LinearLoss):
        raise TypeError("cross_validate weighs rows, so loss must be one of jaxprox.losses.")
    task = Task.of(Problem(loss, penalty), None, solver, tol, max_steps)
    grid = Grid.of(task.problem, strengths, num_strengths, min_ratio)
    folds = Folds.of(folds, loss, key)
    if not is_traced(folds, loss.y, loss.sample_weight):
        _check_folds(loss, folds)
    solves = (len(folds.training) + 1) * grid.ratios.size
    task = task._replace(progress=Progress.of(progress, "cross_validate", solves))
    validate = _in_one_call if _native.is_direct(task, grid, folds) else _cross_validate
    result, statuses, num_steps = validate(task, grid, folds)
    check_grid(result.strengths)
    explain(
        "cross_validate",
        task.problem,
        result.path._replace(status=statuses, num_steps=num_steps),
        result.strengths,
    )
    return result


def _check_folds(loss: LinearLoss, folds: Folds) -> None:
    with jax.ensure_compile_time_eval():
        weights = 1 if loss.sample_weight is None else inspectable(loss.sample_weight)[1]
        parts = (inspectable(part)[1] for part in (folds.training, folds.held_out))
        for number, (training, held_out) in enumerate(zip(*parts, strict=True)):
            require((weights * held_out).any(), f"Fold {number} holds out no row with weight.")
            try:
                LossView(loss._replace(sample_weight=weights * training)).valid()
            except ValueError as error:
                raise ValueError(f"In the training rows of fold {number}: {error}") from None


def _in_one_call(task: Task, grid: Grid, folds: Folds) -> tuple[CrossValidation, Any, Any]:
    fits, found = _native.call_directly(task, **grid.for_engine(), **vars(folds))
    fits, found = jax.tree.map(np.asarray, (fits, found))
    statuses = np.vstack([found.status, found.fold_status])
    whole = Path(**vars(fits), strengths=found.strengths)
    with np.errstate(all="ignore"):  # a score may be infinite
        result = jax.device_put(_summary(whole, found.scores, found.deviances, ~statuses.any()))
    return result, statuses, np.vstack([found.num_steps, found.fold_steps])


@jit_on_any_mesh
def _cross_validate(task: Task, grid: Grid, folds: Folds) -> tuple[CrossValidation, Array, Array]:
    task = task.settled(grid, folds)
    loss: Any = task.problem.loss
    weights = jnp.ones((), task.tol.dtype) if loss.sample_weight is None else loss.sample_weight

    def fit(grid: Grid, turn: Array, training: Array) -> tuple[Path, LinearLoss]:
        weighted = loss._replace(sample_weight=weights * training.astype(weights.dtype))
        here = task._replace(problem=task.problem._replace(loss=weighted))
        if task.progress is not None:
            here = here._replace(progress=task.progress._replace(done=turn * grid.ratios.size))
        return follow(here, grid), weighted

    def advance(whole: Path, entry: tuple[Array, Array, Array]) -> tuple[Path, tuple[Any, ...]]:
        turn, training, held_out = entry
        is_whole = turn == 0
        top = jnp.where(is_whole, jnp.nan, whole.strengths[0]) if grid.relative else grid.top
        fits, trained = fit(grid._replace(top=top), turn, training)
        score = partial(LossView(trained).held_out_scores, weights * held_out.astype(weights.dtype))
        scores = lax.map(score, fits.x, batch_size=_SCORED_AT_ONCE)
        whole = choose(is_whole, fits, whole)
        return whole, (scores, fits.status, fits.num_steps)

    # All rows make the first turn of the same loop, so that the path is compiled once.
    counts = [jnp.pad(part, ((1, 0), (0, 0)), constant_values=1) for part in vars(folds).values()]
    turns = jnp.arange(len(counts[0]), dtype=jnp.int32)
    shapes = jax.eval_shape(fit, grid, turns[0], counts[0][0])[0]
    empty = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
    whole, ((scores, deviances), statuses, num_steps) = scan(advance, empty, (turns, *counts))
    return _summary(whole, scores[1:], deviances[1:], jnp.all(statuses == 0)), statuses, num_steps


def _summary(whole: Path, scores: Array, deviances: Array, converged: Any) -> CrossValidation:
    # The deviances rank the strengths as the scores do, without a constant to round them off.
    strengths, means = whole.strengths, deviances.mean(axis=0)
    xp = inspectable(scores)[0]
    errors: Any = (np.sqrt if xp is np else safe_sqrt)(scores.var(axis=0) / max(len(scores) - 1, 1))

    def strongest(mask: Array) -> tuple[Array, Solution]:
        k = xp.argmax(xp.where(mask, strengths, -np.inf))
        fields = vars(jax.tree.map(lambda field: field[k], whole))
        return fields.pop("strengths"), Solution(**fields)

    lowest = means == xp.min(means, where=means == means, initial=np.inf)
    best_strength, solution = strongest(lowest)
    one_se_strength, one_se_solution = strongest(means <= (means + errors)[xp.argmax(lowest)])
    return CrossValidation(
        strengths=strengths,
        scores=scores,
        mean_scores=scores.mean(axis=0),
        standard_errors=errors,
        best_strength=best_strength,
        one_se_strength=one_se_strength,
        solution=solution,
        one_se_solution=one_se_solution,
        path=whole,
        converged=converged,
    )
