"""Fitting each fold in JAX, and scoring the rows that it holds out."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxprox._base import PyTree, Struct, inspectable, is_traced, require, scan
from jaxprox._driver._fitting import Fitting, in_original_units
from jaxprox._driver._folds import Folds
from jaxprox._driver._grid import Grid
from jaxprox._driver._path import Path, follow, follow_task
from jaxprox._driver._scoring import Scoring
from jaxprox._driver._task import Task
from jaxprox.losses import Squared, as_loss

_SCORED_AT_ONCE = 16


class Method(Struct):
    """How a fold is fitted and scored. The loss holds its targets less `shift`, or None."""

    fitting: Fitting
    scoring: Scoring | None
    shift: Any


class Scored(NamedTuple):
    """The fits to all rows, and a row for each fold. `statuses` and `num_steps` cover both.

    Attributes:
        deviances: The scores in the form that is to be low.
        fits: The folds' solutions and intercepts, for the data as the loss holds it; or None.
    """

    whole: Path
    scores: Any
    deviances: Any
    statuses: Any
    num_steps: Any
    fits: Any = None


@jax.jit
def scores_of(task: Task, grid: Grid, folds: Folds, method: Method) -> Scored:
    loss: Any = task.problem.loss
    ones = jnp.ones((), task.tol.dtype)
    weights = ones if loss.sample_weight is None else loss.sample_weight

    def fit(grid: Grid, turn: Array, training: Array, held_out: Array) -> tuple[Path, Any]:
        trained = loss._replace(sample_weight=weights * training.astype(weights.dtype))
        tested = weights * held_out.astype(weights.dtype)
        here = task._replace(problem=task.problem._replace(loss=trained))
        if task.progress is not None:
            here = here._replace(progress=task.progress._replace(done=turn * grid.ratios.size))
        here, scales = method.fitting.scaled(here)
        fits = follow(here, grid)
        xs = in_original_units(method.fitting.relaxed(here, fits.x), scales)

        def score(x: Array) -> tuple[Array, ...]:
            """With the intercept of the training rows."""
            z, intercept = trained._predictions(x)
            if method.scoring is None:
                return *trained._held_out_scores(tested, z), intercept
            return *method.scoring(trained, tested, z, method.shift), intercept

        *scores, intercepts = lax.map(score, xs, batch_size=_SCORED_AT_ONCE)
        kept = (xs, intercepts) if folds.keep_fits(task, grid) else None
        fits = fits._replace(x=xs, intercept=jax.vmap(loss._uncentred)(xs, intercepts))
        return fits, (scores, kept)

    def advance(whole: Path, entry: tuple[Array, ...]) -> tuple[Path, tuple[Any, ...]]:
        is_whole, top = entry[0] == 0, grid.lambda_max
        if grid.relative:
            top = jnp.where(is_whole, top.astype(ones.dtype), whole.strengths[0])
        fits, by_fold = fit(grid._replace(lambda_max=top), *entry)
        return optax.tree.where(is_whole, fits, whole), (by_fold, fits.status, fits.num_steps)

    # All rows make the first turn of the same loop, so that the path is compiled once.
    counts = [jnp.pad(part, ((1, 0), (0, 0)), constant_values=1) for part in vars(folds).values()]
    entries = jnp.arange(len(counts[0]), dtype=jnp.int32), *counts
    empty = blank(fit, grid, *(entry[0] for entry in entries))[0]
    whole, (by_fold, statuses, num_steps) = scan(advance, empty, entries)
    (scores, deviances), kept = jax.tree.map(lambda a: a[1:], by_fold)
    return Scored(whole, scores, deviances, statuses, num_steps, kept)


def blank(function: Any, *args: Any) -> Any:
    return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(function, *args))


def held_out_predictions(
    task: Task, product: Callable[[Any], Any], folds: Folds, method: Method, xs: Any, levels: Any
) -> Any:
    """In NumPy or JAX, as the folds' solutions `xs` are. `product` multiplies by `X`."""
    loss: Any = task.problem.loss
    xp, (k, n) = np if isinstance(xs, np.ndarray) else jnp, folds.held_out.shape
    columns = xp.moveaxis(xs.reshape(k, loss.X.shape[1], -1), 0, 1).reshape(loss.X.shape[1], -1)
    z = product(columns).reshape(n, k, -1) + levels.reshape(1, k, -1)
    counts = xp.asarray(folds.held_out).T[:, :, None].astype(z.real.dtype)
    totals, unknown = counts.sum(axis=1).astype(z.dtype), np.nan if task.unknown is None else 0
    z = xp.where(counts > 0, counts.astype(z.dtype) * z, 0).sum(axis=1) / xp.where(
        totals == 0, 1, totals
    )
    z = xp.where(totals == 0, unknown, z).reshape(loss.y.shape)
    for part in (loss.offset, method.shift):
        z = z if part is None else z + xp.broadcast_to(xp.asarray(part, z.dtype), z.shape)
    return z


def folds_of(args: tuple[PyTree, ...], folds: Any, key: Array | None, groups: Any) -> Folds:
    """Concrete folds of the rows of a function's arguments."""
    if is_traced(key):
        raise TypeError("The folds of a function decide shapes, so key cannot be traced.")
    with jax.ensure_compile_time_eval():
        rows = Squared(np.zeros((n := _num_rows(args), 1)), np.zeros(n))
        folds = jax.tree.map(np.asarray, Folds.of(folds, rows, key, groups))
    some = folds.training.any(axis=1) & folds.held_out.any(axis=1)
    require(some, "Each fold has to train on some rows, and to hold some out.")
    return folds


def scores_of_function(
    task: Task, function: Any, args: tuple[PyTree, ...], folds: Folds, scoring: Any, grid: Grid
) -> Scored:
    """Each fold has rows of its own, since a function takes no weights."""
    if not (callable(scoring) or scoring in (None, "deviance")):
        raise ValueError(
            "Beside a function loss, scoring must be a function of the same arguments."
        )
    n = _num_rows(args)

    def on_rows(function: Any, counts: Any) -> Any:
        rows = np.repeat(np.arange(n), counts.astype(int))
        taken = jax.tree.map(lambda a: a[rows] if np.shape(a)[:1] == (n,) else a, args)
        return as_loss(function, taken)

    whole = follow_task(task, grid)
    fixed, paths, scores = Grid(whole.strengths, np.ones(()), False), [whole], []  # type: ignore[arg-type]
    for training, held_out in zip(folds.training, folds.held_out, strict=True):
        problem = task.problem._replace(loss=on_rows(function, training))
        paths.append(follow_task(task._replace(problem=problem, progress=None), fixed))
        scores.append(
            _values(on_rows(scoring if callable(scoring) else function, held_out), paths[-1].x)
        )
    xp = inspectable(scores[0])[0]
    statuses, steps = xp.stack([p.status for p in paths]), xp.stack([p.num_steps for p in paths])
    return Scored(whole, table := xp.stack(scores), table, statuses, steps)


@jax.jit
def _values(loss: Any, xs: PyTree) -> Array:
    return lax.map(loss, xs, batch_size=_SCORED_AT_ONCE)


def _num_rows(args: tuple[PyTree, ...]) -> int:
    if not (shapes := [np.shape(a) for a in jax.tree.leaves(args) if np.ndim(a)]):
        raise TypeError(
            "cross_validate needs rows to split. Use one of jaxprox.losses, or pass a function's "
            "data in args."
        )
    return shapes[0][0]
