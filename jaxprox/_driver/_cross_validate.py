"""`cross_validate`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.typing import ArrayLike

from jaxprox._base import (
    PyTree,
    Struct,
    inspectable,
    is_traced,
    jit_on_any_mesh,
    non_zeros,
    require,
    span,
    summary,
    while_loop,
    with_derivatives_of,
    with_own_transfers,
)
from jaxprox._driver import _native
from jaxprox._driver._explain import explain
from jaxprox._driver._fitting import Fitting
from jaxprox._driver._fold_scores import (
    Method,
    Scored,
    blank,
    folds_of,
    held_out_predictions,
    scores_of,
    scores_of_function,
)
from jaxprox._driver._folds import Folds
from jaxprox._driver._grid import Grid
from jaxprox._driver._path import Path, anchored, as_path, check_grid, lambda_max
from jaxprox._driver._progress import Progress
from jaxprox._driver._scoring import Scoring
from jaxprox._driver._solution import Solution
from jaxprox._driver._task import Task
from jaxprox.losses import LinearLoss
from jaxprox.prox import safe_sqrt
from jaxprox.solvers import Problem, Solver

_FURTHER, _MAX_ROUNDS = 1e-2, 7  # each round ends the default grid this much lower
_STEEP = 0.01  # the share of the held-out deviance that is worth a factor of e in the strength
_FASTER = 1.5  # than over the stretch before
_NEGLIGIBLE = 1e-7  # of the null deviance. Data without noise would lead on to rounding errors


class CrossValidation(Struct):
    """The result of `cross_validate`, as a pytree.

    Attributes:
        scores: The held-out loss or `scoring`, with one row per fold and one column per strength.
        mean_scores: Its mean over the folds, each weighted by its held-out rows' total weight.
        standard_errors: Those of `mean_scores`, less the term of the loss that no fit changes:
            those of the half deviance. They are zero for a single fold.
        best_strength: The strength of the best mean score.
        one_se_strength: The largest strength within one standard error of that score.
        solution: The fit to all rows at `best_strength`.
        one_se_solution: The fit to all rows at `one_se_strength`.
        path: The fits to all rows.
        converged: Whether every solve did.
        predictions: For each row, `X x + b + offset` of the fold that held it out, at
            `best_strength`. It is their mean if several did, NaN if none, and None for a function.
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
    predictions: Array | None = None

    def __repr__(self) -> str:
        return summary(self, self._describe)

    def _describe(self) -> tuple[str, dict[str, str]]:
        def choice(strength: Array, solution: Solution) -> str:
            kept = non_zeros(solution.x, strength.shape)
            return f"strength {span(strength, '.4g')}, with {kept} non-zero"

        folds, strengths = self.scores.shape[-2:]
        outcome = "all converged" if self.converged.all() else "not all converged"
        best = np.argmax(
            self.strengths == np.asarray(self.best_strength)[..., None], -1, keepdims=True
        )
        return f"{folds} folds and {strengths} strengths, {outcome}", {
            "held-out loss": span(
                np.take_along_axis(np.asarray(self.mean_scores), best, -1), ".6g"
            ),
            "best": choice(self.best_strength, self.solution),
            "one standard error": choice(self.one_se_strength, self.one_se_solution),
        }


@with_own_transfers
def cross_validate(
    loss: Any,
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
    standardize: bool = False,
    relax: bool | float = False,
    scoring: Any = None,
    groups: Any = None,
    x0: PyTree = None,
    args: tuple[PyTree, ...] = (),
    progress: bool = False,
) -> CrossValidation:
    """Choose the strength whose fits have the lowest mean loss on rows that they have not seen.

    A fold is a set of sample weights, so `X` is never split. Held-out rows are scored with the
    intercept of the training rows.

    Args:
        loss: One of `jaxprox.losses`, or a function `loss(x, *args)` that is a mean over rows. The
            arrays in `args` that are as long as the first one are then split into the folds.
        folds: A number of shuffled folds, stratified if the loss has classes. Or a fold label per
            row, such as a string or an integer, where a negative one is never held out; or
            `(train, test)` pairs of row numbers or masks; or a scikit-learn splitter.
        key: The random key of the shuffle; a fixed one by default.
        min_ratio: By default that of `path` at first. While the last strength is clearly the best,
            the search is repeated on a grid of the same size that ends 100 times lower.
        standardize: As in `path`, by the deviations of each fold's training rows.
        scoring: "deviance", the default; "absolute_error"; "auc" or "accuracy" for classes;
            "concordance" for `Cox`; or a JAX function `scoring(y, z, weights)` of the targets, the
            linear predictions and weights that sum to 1, which is to be low. Beside a function
            `loss`, it is a function of the same arguments.
        groups: A label per row. Rows that share one stay in one fold.

    The other arguments are those of `path`.

    >>> from jaxprox import losses, penalties
    >>> loss = losses.Squared([[1.0], [2.0], [3.0], [4.0]], [2.0, 4.0, 6.0, 8.0])
    >>> float(cross_validate(loss, penalties.L1(1.0), [10.0, 0.1], folds=2).best_strength)
    0.1

    Reference: Hastie, Tibshirani and Friedman, "The Elements of Statistical Learning", §7.10.
    """
    task = Task.of(Problem(loss, penalty, args=args), x0, solver, tol, max_steps)
    grid = Grid.of(task.problem, strengths, num_strengths, min_ratio)
    reaches_on = grid.relative and min_ratio is None and grid.ratios.size > 1
    rounds, fitting = (
        np.int32(_MAX_ROUNDS if reaches_on else 1),
        Fitting.of(task, standardize, relax),
    )
    if grid.by_curvature:
        grid = anchored(fitting.scaled(task)[0], grid)
    is_linear = isinstance(loss, LinearLoss)
    folds = Folds.of(folds, loss, key, groups) if is_linear else folds_of(args, folds, key, groups)
    solves = (len(folds.training) + 1) * grid.ratios.size
    task = task._replace(progress=Progress.of(progress, "cross_validate", solves))
    if is_linear:
        if not is_traced(folds, loss.y, loss.sample_weight):
            _check_folds(loss, folds)
        method = Method(fitting, Scoring.of(scoring, loss, folds.held_out), loss._shift)
        eagerly = _on_the_host if fitting.is_plain and method.scoring is None else _in_one_program
        result, statuses, num_steps = _native.run(
            eagerly, _in_one_program, task, grid, folds, method, rounds
        )
    else:
        score = partial(scores_of_function, task, loss, args, folds, scoring)
        weights = folds.held_out.sum(axis=1) / folds.held_out.sum()  # type: ignore[union-attr]
        scored = _reaching_on(score, grid, weights, rounds)
        result, statuses, num_steps = _summary(scored, weights), scored.statuses, scored.num_steps
    if scoring is not None and not is_traced(result.mean_scores):
        known = ~np.isnan(np.asarray(result.mean_scores)).all()
        require(known, "scoring is NaN on every fold. Use fewer folds, or another scoring.")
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


def _on_the_host(
    task: Task, grid: Grid, folds: Folds, method: Method, rounds: Any
) -> tuple[CrossValidation, Any, Any]:
    """One call of the engine for each round, and nothing else to compile."""
    loss: Any = task.problem.loss

    def score(grid: Grid, task: Task = task) -> Scored:
        found = jax.tree.map(np.asarray, _native.solve_eagerly(task, grid, folds))
        return Scored(
            jax.device_get(as_path(found, loss)),
            found["scores"],
            found["deviances"],
            np.vstack([found["status"], found["fold_status"]]),
            np.vstack([found["num_steps"], found["fold_steps"]]),
            (found["fold_x"], found["fold_intercept"]) if folds.keep_fits(task, grid) else None,
        )

    with np.errstate(all="ignore"):  # a score may be infinite
        scored = _reaching_on(score, grid, weights := folds.fold_weights(loss), rounds)
        result = _summary(scored, weights)
        fits = _best_fits(scored, result, lambda one: score(one, task._replace(progress=None)))
        product = loss._design.on_host().__matmul__
        result = result._replace(
            predictions=held_out_predictions(task, product, folds, method, *fits)
        )
        return jax.device_put(result), scored.statuses, scored.num_steps


def _reaching_on(score: Callable[[Grid], Scored], grid: Grid, weights: Any, rounds: Any) -> Scored:
    """A further round counts only if all its solves converge."""
    scored = score(grid)
    for done in range(1, rounds):
        if is_traced(scored) or not _ends_too_early(scored, weights):
            break
        if (further := score(grid.stretched(_FURTHER**done))).statuses.any():
            break
        scored = further
    return scored


def _best_fits(scored: Scored, result: CrossValidation, score: Callable[[Grid], Scored]) -> Any:
    """The folds' solutions and intercepts at the best strength, solved again if they are gone."""
    xp, best = inspectable(result.best_strength)
    if scored.fits is None:
        return [part[:, 0] for part in score(Grid(best[None], xp.ones(()), False)).fits]
    return [part[:, xp.argmax(result.strengths == best)] for part in scored.fits]


@jit_on_any_mesh
def _in_one_program(
    task: Task, grid: Grid, folds: Folds, method: Method, rounds: Array
) -> tuple[CrossValidation, Array, Array]:
    task = task.settled(grid, folds)
    loss: Any = task.problem.loss
    quiet = task._replace(progress=None)
    if grid.relative:
        factor, scored = _search(*lax.stop_gradient((task, grid, folds, method)), rounds)
        top = scored.whole.strengths[0]
        if not grid.by_curvature:
            scaled, scales = method.fitting.scaled(quiet)
            x = (
                scored.whole.x
                if scales is None
                else scored.whole.x * lax.stop_gradient(scales)[None]
            )
            top = lambda_max(scaled, scored.whole._replace(x=x), top)
        found = Grid(top * grid.stretched(factor).ratios.astype(top.dtype), jnp.ones(()), False)
        scored = with_derivatives_of(scores_of, scored, quiet, found, folds, method)
    else:
        scored = scores_of(task, grid, folds, method)
    result = _summary(scored, folds.fold_weights(loss))
    fits = _best_fits(scored, result, lambda one: scores_of(quiet, one, folds, method))
    predictions = held_out_predictions(task, loss.X.matvec, folds, method, *fits)
    return result._replace(predictions=predictions), scored.statuses, scored.num_steps


def _search(
    task: Task, grid: Grid, folds: Folds, method: Method, rounds: Array
) -> tuple[Array, Scored]:
    """The scores of the last round, and the factor by which its grid was stretched."""
    fold_weights = folds.fold_weights(task.problem.loss)

    def factor(done: Array) -> Array:
        return _FURTHER ** done.astype(grid.ratios.dtype)

    def goes_on(at: tuple[Array, Scored, Array]) -> Array:
        return (at[0] == 0) | (at[0] < rounds) & at[2] & _ends_too_early(at[1], fold_weights)

    def advance(at: tuple[Array, Scored, Array]) -> tuple[Array, Scored, Array]:
        further = scores_of(task, grid.stretched(factor(at[0])), folds, method)
        counts = (at[0] == 0) | (further.statuses == 0).all()
        return *optax.tree.where(counts, (at[0] + 1, further), at[:2]), counts

    first = jnp.int32(0), blank(scores_of, task, grid, folds, method), jnp.bool_(True)
    done, scored, _ = while_loop(goes_on, advance, first)
    return factor(done - 1), scored


def _mean_and_error(values: Any, fold_weights: Any) -> tuple[Any, Any]:
    """The weighted mean over the folds, and its standard error, as in glmnet."""
    xp = inspectable(values)[0]
    # A fold without any score, as with the AUC of one class, says nothing.
    known = (values == values).any(axis=1, keepdims=True)
    fold_weights = xp.where(known, xp.asarray(fold_weights, values.dtype)[:, None], 0)
    values, fold_weights = xp.where(known, values, 0), fold_weights / fold_weights.sum()
    mean = (fold_weights * values).sum(axis=0)
    variance = (fold_weights * (values - mean[None]) ** 2).sum(axis=0)
    variance /= xp.maximum(known.sum() - 1, 1).astype(values.dtype)
    return mean, (np.sqrt if xp is np else safe_sqrt)(variance)


def _ends_too_early(scored: Scored, fold_weights: Any) -> Any:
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
    real = (fall[0] > noise[0]) & (steepness > negligible * abs(means[0]))
    faster = (early < late) & (fall[0] > _FASTER * xp.abs(means[early] - means[late]))
    best = (means[-1] <= means).all() & (scored.statuses == 0).all()
    return best & real & ((steepness > _STEEP * abs(means[-1])) | faster)


def _summary(scored: Scored, fold_weights: Any) -> CrossValidation:
    # A term that no fit changes differs between the folds, and would swell the standard errors.
    (means, errors), whole = _mean_and_error(scored.deviances, fold_weights), scored.whole
    xp, strengths = inspectable(means)[0], whole.strengths

    def strongest(mask: Array) -> tuple[Array, Solution]:
        k = xp.argmax(xp.where(mask, strengths, -np.inf))
        fields = vars(jax.tree.map(lambda field: field[k], whole))
        del fields["intercept"]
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
