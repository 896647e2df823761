"""`cross_validate`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.typing import ArrayLike

from jaxprox._base import (
    Struct,
    inspectable,
    is_traced,
    jit_on_any_mesh,
    non_zeros,
    require,
    scan,
    span,
    summary,
    while_loop,
    with_derivatives_of,
    with_own_transfers,
)
from jaxprox._driver import _native
from jaxprox._driver._explain import explain
from jaxprox._driver._folds import Folds
from jaxprox._driver._grid import Grid
from jaxprox._driver._path import Path, as_path, check_grid, follow, lambda_max
from jaxprox._driver._progress import Progress
from jaxprox._driver._solution import Solution
from jaxprox._driver._task import Task
from jaxprox.losses import LinearLoss
from jaxprox.prox import safe_sqrt
from jaxprox.solvers import Problem, Solver

_SCORED_AT_ONCE = 16
_FURTHER, _MAX_ROUNDS = 1e-2, 7  # each round ends the default grid this much lower
_STEEP = 0.01  # the share of the held-out deviance that is worth a factor of e in the strength
_FASTER = 1.5  # than over the stretch before
_NEGLIGIBLE = 1e-7  # of the null deviance. Data without noise would lead on to rounding errors


class CrossValidation(Struct):
    """The result of `cross_validate`, as a pytree.

    Attributes:
        scores: The held-out loss, with one row per fold and one column per strength.
        mean_scores: Its mean over the folds, each weighted by its held-out rows' total weight.
        standard_errors: Those of `mean_scores`, less the term of the loss that no fit changes:
            those of the half deviance. They are zero for a single fold.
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


@with_own_transfers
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
            row, such as a string or an integer, where a negative one is never held out; or
            `(train, test)` pairs of row numbers or masks; or a scikit-learn splitter.
        key: The random key of the shuffle; a fixed one by default.
        min_ratio: By default that of `path` at first. While the last strength is clearly the best,
            the search is repeated on a grid of the same size that ends 100 times lower.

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
    reaches_on = grid.relative and min_ratio is None and grid.ratios.size > 1
    folds = Folds.of(folds, loss, key)
    if not is_traced(folds, loss.y, loss.sample_weight):
        _check_folds(loss, folds)
    solves = (len(folds.training) + 1) * grid.ratios.size
    task = task._replace(progress=Progress.of(progress, "cross_validate", solves))
    rounds = np.int32(_MAX_ROUNDS if reaches_on else 1)
    result, statuses, num_steps = _native.run(
        _on_the_host, _in_one_program, task, grid, folds, rounds
    )
    check_grid(result.strengths)
    explain(
        "cross_validate",
        task.problem,
        result.path._replace(status=statuses, num_steps=num_steps),
    )
    return result


def _check_folds(loss: LinearLoss, folds: Folds) -> None:
    with jax.ensure_compile_time_eval():
        weights = 1 if loss.sample_weight is None else inspectable(loss.sample_weight)[1]
        parts = (inspectable(part)[1] for part in (folds.training, folds.held_out))
        for number, (training, held_out) in enumerate(zip(*parts, strict=True)):
            require((weights * held_out).any(), f"Fold {number} holds out no row with weight.")
            try:
                loss._replace(sample_weight=weights * training)._valid()
            except ValueError as error:
                raise ValueError(f"In the training rows of fold {number}: {error}") from None


class _Scored(NamedTuple):
    """The fits to all rows, and a row for each fold. `statuses` and `num_steps` cover both."""

    whole: Path
    scores: Any
    deviances: Any
    statuses: Any
    num_steps: Any


def _on_the_host(
    task: Task, grid: Grid, folds: Folds, rounds: Any
) -> tuple[CrossValidation, Any, Any]:
    """One call of the engine for each round, and nothing else to compile."""
    fold_weights = folds.fold_weights(task.problem.loss)
    with np.errstate(all="ignore"):  # a score may be infinite
        for done in range(rounds):
            found = _native.solve_eagerly(task, grid.stretched(_FURTHER**done), folds)
            found = jax.tree.map(np.asarray, found)
            scored = _Scored(
                as_path(found),
                found["scores"],
                found["deviances"],
                np.vstack([found["status"], found["fold_status"]]),
                np.vstack([found["num_steps"], found["fold_steps"]]),
            )
            if not _ends_too_early(scored, fold_weights):
                break
        return jax.device_put(_summary(scored, fold_weights)), scored.statuses, scored.num_steps


@jit_on_any_mesh
def _in_one_program(
    task: Task, grid: Grid, folds: Folds, rounds: Array
) -> tuple[CrossValidation, Array, Array]:
    task = task.settled(grid, folds)
    if grid.relative:
        factor, scored = _search(*lax.stop_gradient((task, grid, folds)), rounds)
        top = lambda_max(task, scored.whole, scored.whole.strengths[0])
        found = Grid(top * grid.stretched(factor).ratios.astype(top.dtype), jnp.ones(()), False)
        scored = with_derivatives_of(_score, scored, task._replace(progress=None), found, folds)
    else:
        scored = _score(task, grid, folds)
    return (
        _summary(scored, folds.fold_weights(task.problem.loss)),
        scored.statuses,
        scored.num_steps,
    )


def _search(task: Task, grid: Grid, folds: Folds, rounds: Array) -> tuple[Array, _Scored]:
    """The scores of the last round, and the factor by which its grid was stretched."""
    fold_weights = folds.fold_weights(task.problem.loss)

    def factor(done: Array) -> Array:
        return _FURTHER ** done.astype(grid.ratios.dtype)

    def goes_on(at: tuple[Array, _Scored]) -> Array:
        return (at[0] == 0) | (at[0] < rounds) & _ends_too_early(at[1], fold_weights)

    def advance(at: tuple[Array, _Scored]) -> tuple[Array, _Scored]:
        return at[0] + 1, _score(task, grid.stretched(factor(at[0])), folds)

    done, scored = while_loop(goes_on, advance, (jnp.int32(0), _blank(_score, task, grid, folds)))
    return factor(done - 1), scored


@jax.jit
def _score(task: Task, grid: Grid, folds: Folds) -> _Scored:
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
        top = jnp.where(is_whole, jnp.nan, whole.strengths[0]) if grid.relative else grid.lambda_max
        fits, trained = fit(grid._replace(lambda_max=top), turn, training)

        def score(x: Array) -> tuple[Array, Array]:
            """With the intercept of the training rows."""
            tested = weights * held_out.astype(weights.dtype)
            return trained._held_out_scores(tested, trained._predictions(x)[0])

        scores = lax.map(score, fits.x, batch_size=_SCORED_AT_ONCE)
        whole = optax.tree.where(is_whole, fits, whole)
        return whole, (scores, fits.status, fits.num_steps)

    # All rows make the first turn of the same loop, so that the path is compiled once.
    counts = [jnp.pad(part, ((1, 0), (0, 0)), constant_values=1) for part in vars(folds).values()]
    turns = jnp.arange(len(counts[0]), dtype=jnp.int32)
    empty = _blank(fit, grid, turns[0], counts[0][0])[0]
    whole, ((scores, deviances), statuses, num_steps) = scan(advance, empty, (turns, *counts))
    return _Scored(whole, scores[1:], deviances[1:], statuses, num_steps)


def _blank(function: Any, *args: Any) -> Any:
    return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(function, *args))


def _mean_and_error(values: Any, fold_weights: Any) -> tuple[Any, Any]:
    """The weighted mean over the folds, and its standard error, as in glmnet."""
    xp = inspectable(values)[0]
    fold_weights = xp.asarray(fold_weights, values.dtype)[:, None]
    mean = (fold_weights * values).sum(axis=0)
    variance = (fold_weights * (values - mean[None]) ** 2).sum(axis=0) / max(len(values) - 1, 1)
    return mean, (np.sqrt if xp is np else safe_sqrt)(variance)


def _ends_too_early(scored: _Scored, fold_weights: Any) -> Any:
    """Whether the last strength of a geometric grid is clearly the best.

    Over the grid's last tenth the score has to fall by more than the noise of the folds, and either
    steeply or ever faster, as it does while a ridge still holds the coefficients near zero.
    """
    (xp, deviances), strengths = inspectable(scored.deviances), scored.whole.strengths
    width = max(len(strengths) // 10, 1)
    early, late = (max(len(strengths) - 1 - k * width, 0) for k in (2, 1))
    means = _mean_and_error(deviances, fold_weights)[0]
    fall, noise = _mean_and_error(deviances[:, late, None] - deviances[:, -1:], fold_weights)
    steepness = fall[0] / xp.log(strengths[late] / strengths[-1])
    negligible = max(_NEGLIGIBLE, float(np.finfo(means.dtype).eps) ** 0.6)
    real = (fall[0] > noise[0]) & (steepness > negligible * means[0])
    faster = (early < late) & (fall[0] > _FASTER * xp.abs(means[early] - means[late]))
    best = (means[-1] <= means).all() & (scored.statuses == 0).all()
    return best & real & ((steepness > _STEEP * means[-1]) | faster)


def _summary(scored: _Scored, fold_weights: Any) -> CrossValidation:
    # A term that no fit changes differs between the folds, and would swell the standard errors.
    (means, errors), whole = _mean_and_error(scored.deviances, fold_weights), scored.whole
    xp, strengths = inspectable(means)[0], whole.strengths

    def strongest(mask: Array) -> tuple[Array, Solution]:
        k = xp.argmax(xp.where(mask, strengths, -np.inf))
        fields = vars(jax.tree.map(lambda field: field[k], whole))
        return fields.pop("strengths"), Solution(**fields)

    lowest = means == xp.min(means, where=means == means, initial=np.inf)
    best_strength, solution = strongest(lowest)
    one_se_strength, one_se_solution = strongest(means <= (means + errors)[xp.argmax(lowest)])
    return CrossValidation(
        strengths=strengths,
        scores=scored.scores,
        mean_scores=_mean_and_error(scored.scores, fold_weights)[0],
        standard_errors=errors,
        best_strength=best_strength,
        one_se_strength=one_se_strength,
        solution=solution,
        one_se_solution=one_se_solution,
        path=whole,
        converged=(scored.statuses == 0).all(),
    )
