"""`path`."""

from dataclasses import KW_ONLY
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxprox._base import (
    Layout,
    PyTree,
    cond,
    home_of,
    is_traced,
    jit_on_any_mesh,
    require,
    scan,
    span,
    summary,
    to_device,
    with_derivatives_of,
    with_own_transfers,
)
from jaxprox._driver import _native
from jaxprox._driver._batching import batchable
from jaxprox._driver._explain import explain
from jaxprox._driver._fitting import Fitting, in_original_units, intercepts
from jaxprox._driver._grid import Grid
from jaxprox._driver._implicit import differentiable
from jaxprox._driver._loop import run
from jaxprox._driver._progress import Progress
from jaxprox._driver._solution import Solution
from jaxprox._driver._task import Task
from jaxprox.penalties import as_penalty, overwhelming
from jaxprox.solvers import Multipliers, Objective, Problem, Solver, Splitting, on_grid

_LONGEST_STRIDE, _RIDGE_TOP = 2, 100


class Path(Solution):
    """The fields of a `Solution`, stacked along a first axis with one entry per strength.

    Attributes:
        intercept: The best one for each `x`; zero if none is fitted, and None for a function.
    """

    _: KW_ONLY
    strengths: Array
    intercept: Array | None = None

    def __repr__(self) -> str:
        return summary(self, self._describe)

    def _describe(self) -> tuple[str, dict[str, str]]:
        headline, rows = super()._describe()
        return headline, {"strengths": span(self.strengths, ".3g"), **rows}


@with_own_transfers
def path(
    loss: Any,
    penalty: Any,
    strengths: ArrayLike | None = None,
    *,
    solver: Solver | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    num_strengths: int = 100,
    min_ratio: ArrayLike | None = None,
    x0: PyTree = None,
    args: tuple[PyTree, ...] = (),
    standardize: bool = False,
    relax: bool | float = False,
    progress: bool = False,
) -> Path:
    """Minimise `loss(x) + penalty(x)` with each of `strengths` in place of the penalty's own.

    In a sum, they multiply the strength of each term. Solves go from the strongest to the weakest.
    Each starts from the last one's point, and ends by the rule of `minimize`.

    Args:
        strengths: In any order, which the results keep. By default a geometric grid, down from
            the smallest strength that zeroes all penalised terms. It moves with the data, and
            derivatives take that into account. For a penalty without a prox it starts from a bound
            on that strength, and for a ridge at 100 times the loss's curvature.
        num_strengths: The size of the default grid.
        min_ratio: Its last strength over its first: 1e-3 with more rows than columns, else 1e-2.
            For a ridge it is 1e-6.
        standardize: Apply the penalty, with any bounds, to the coefficients that the columns would
            have at a standard deviation of 1. `x` is in the original units.
        relax: Refit each solution's non-zeros without the penalty. A number gives the refit that
            share of `x`. Where a refit fails, `x` stays. The other fields describe the first solve.

    The other arguments are those of `minimize`, and `max_steps` is per strength.

    >>> from jaxprox import losses, penalties
    >>> loss = losses.Squared([[1.0, 0.5]], [4.0])
    >>> fits = path(loss, penalties.L1(1.0), num_strengths=3, min_ratio=0.25)
    >>> fits.strengths.round(6).tolist(), fits.x[:, 0].round(6).tolist()
    ([4.0, 2.0, 1.0], [0.0, 2.0, 3.0])

    Reference: Friedman, Hastie and Tibshirani, "Regularization Paths for Generalized Linear
    Models via Coordinate Descent".
    """
    task = Task.of(Problem(loss, penalty, args=args), x0, solver, tol, max_steps)
    grid = Grid.of(task.problem, strengths, num_strengths, min_ratio)
    fitting = Fitting.of(task, standardize, relax)
    task, scales = fitting.scaled(task)
    task = task._replace(progress=Progress.of(progress, "path", grid.ratios.size))
    fits = follow_task(task, anchored(task, grid))
    check_grid(fits.strengths)
    explain("path", task.problem, fits)
    if fitting.relax is not None:
        x = fitting.relaxed(task, fits.x)
        fits = fits._replace(x=x, intercept=intercepts(task.problem.loss, x))
    return fits._replace(x=in_original_units(fits.x, scales))


def anchored(task: Task, grid: Grid) -> Grid:
    """With the top of a ridge's grid, which has no derivative."""
    if not grid.by_curvature:
        return grid
    return grid._replace(lambda_max=_ridge_top(lax.stop_gradient(task._replace(progress=None))))


@jit_on_any_mesh
def _ridge_top(task: Task) -> Array:
    """The curvature of the loss over that of the penalty, along a weak ridge's first step."""
    task = task.settled()
    objective, point = Objective.start(at_strength(task, jnp.ones_like(task.tol)).problem, task.x0)
    weights = objective.terms.l2
    step = jnp.where(weights > 0, point.gradient / jnp.where(weights > 0, weights, 1), 0)
    step /= jnp.maximum(jnp.abs(step).max(), jnp.finfo(step.dtype).tiny)
    curvature = objective.loss.curvature_along(point, step)
    if objective.loss.linear is not None:  # a robust loss may be flat at the start
        slope = jnp.sum(point.gradient * step)
        curvature = jnp.maximum(
            curvature, slope * (slope / jnp.where(point.value > 0, 2 * point.value, 1))
        )
    size = jnp.sum(weights * step**2)
    return on_grid(
        jnp.where(curvature > 0, _RIDGE_TOP * curvature / jnp.where(size > 0, size, 1), 1)
    )


def check_grid(strengths: Array) -> None:
    if not is_traced(strengths):
        require(
            np.asarray(strengths) != np.inf,
            "No strength makes this penalty vanish, so it has no default grid. Pass strengths.",
        )


def follow_task(task: Task, grid: Grid) -> Path:
    def eagerly(task: Task, grid: Grid) -> Path:
        return as_path(_native.solve_eagerly(task, grid), task.problem.loss)

    return _native.run(eagerly, _follow_with_derivatives, task, grid)


def as_path(found: _native.Outputs, loss: Any = None) -> Path:
    """With the intercepts, if the concrete `loss` is given."""
    intercept = None if loss is None else found["intercept"]
    if loss is not None and loss._origins is not None and any(map(np.any, loss._origins)):
        columns, level = map(np.asarray, loss._origins)
        moved = np.asarray(intercept) + (
            level - np.tensordot(np.asarray(found["x"]), columns, (1, 0))
        )
        intercept = to_device(moved, moved.dtype, home_of(found["x"]))
    return Path(
        **vars(_native.as_solution(found)), strengths=found["strengths"], intercept=intercept
    )


@jit_on_any_mesh
def _follow_with_derivatives(task: Task, grid: Grid) -> Path:
    fits = follow(task := task.settled(grid), grid)
    return fits._replace(intercept=intercepts(task.problem.loss, fits.x))


def follow(task: Task, grid: Grid) -> Path:
    """The path of a settled task, with its derivatives."""
    descend = _native.either(task, _descend_natively, batchable(_descend, task.lockstep()))
    solutions, top = descend(*lax.stop_gradient((task, grid)))
    solutions = task.debuggable(solutions)
    if grid.relative and not grid.by_curvature:
        top = lambda_max(task, solutions, top)
    strengths = top * grid.ratios.astype(top.dtype)

    def attach(strength: Array, solution: Solution) -> Solution:
        return differentiable(at_strength(task, strength), solution)

    return Path(**vars(jax.vmap(attach)(strengths, solutions)), strengths=strengths)


def lambda_max(task: Task, fits: Solution, top: Array) -> Array:
    """`top`, where the default grid of `fits` begins, with its derivatives in the problem."""
    if task.has_terms:  # it is rounded up, and so has none
        return top
    return with_derivatives_of(_at_the_null_model, top, task, fits, top)


def _at_the_null_model(task: Task, fits: Solution, top: Array) -> Array:
    # Its free coefficients follow the data, and the others stay at zero.
    strongest = at_strength(task, overwhelming(top.dtype))
    x = differentiable(strongest, jax.tree.map(lambda field: field[0], fits)).x
    objective = Objective.of(strongest.prepared().problem, x)
    found = _lambda_max_at(task, objective.loss.gradient(Layout.of(x).flatten(x)))
    return top + (found - lax.stop_gradient(found))


def at_strength(task: Task, strength: Array) -> Task:
    penalty = task.problem.penalty._with_strength(strength)
    return task._replace(problem=task.problem._replace(penalty=penalty))


@jax.jit
def _descend_natively(task: Task, grid: Grid) -> tuple[Solution, Array]:
    # The strengths are checked one by one, and the penalty's own does not count.
    found = _native.solve(task, at_strength(task, jnp.ones_like(task.tol)).valid(rows=False), grid)
    top = found["strengths"][0] if grid.relative else grid.lambda_max.astype(task.tol.dtype)
    return _native.as_solution(found), top


@jax.jit
def _descend(task: Task, grid: Grid) -> tuple[Solution, Array]:
    task = task.prepared()
    dtype, solver = Layout.of(task.x0).dtype, task.chosen_solver()
    order = jnp.argsort(-grid.ratios)
    ratios, top = grid.ratios[order].astype(dtype), grid.lambda_max.astype(dtype)
    strongest = at_strength(task, overwhelming(dtype) if grid.relative else ratios[0]).problem
    primal = as_penalty(strongest.penalty._split(task.x0).primal)
    x0 = primal.prox(task.x0) if grid.relative else task.x0

    def advance(carry: tuple[Any, ...], entry: tuple[Array, ...]) -> tuple[Any, Solution]:
        (state, earlier, top, sound), (ratio, number, stride) = carry, entry
        null = number == 0
        here = at_strength(task, jnp.where(null, overwhelming(dtype), top * ratio))
        # The top of the grid depends on the null model's gradient, so that has to be exact.
        exact = jnp.minimum(1 if task.has_terms else jnp.finfo(dtype).eps ** 0.75, task.tol)
        here = here._replace(tol=jnp.where(null, exact, task.tol), progress=None)
        # The last solution is rarely good enough, so a check before the first step is wasted.
        unchecked = sound & (ratio < 1) if grid.relative else sound
        stride = jnp.where(unchecked, stride, 0)
        state, earlier = state.carried_on(here.problem, earlier, stride), state.point
        solution, state = run(here, state, unchecked)
        if grid.relative:
            top = cond(null & jnp.isnan(top), lambda: _first_strength(task, state), lambda: top)
        if task.progress is not None:
            task.progress.show(number, solution.value, solution.gap)
        return (state, earlier, top, solution.converged), solution

    # The null model is the first turn of the same loop, so that the solver is compiled once.
    extra = int(grid.relative)
    numbers, first = jnp.arange(1 - extra, ratios.size + 1), solver._start(strongest, x0)
    entries = jnp.pad(ratios, (extra, 0)), numbers, jnp.pad(_strides(ratios), (extra, 0))
    start = first, first.point, top, jnp.bool_(False)
    (_, _, top, _), solutions = scan(advance, start, entries)
    return jax.tree.map(lambda field: field[jnp.argsort(order) + extra], solutions), top


def _strides(ratios: Array) -> Array:
    """Each fall in strength over the one before, where that is short enough to predict from."""
    falls = jnp.abs(jnp.diff(ratios, prepend=ratios[:1]))
    strides = falls / jnp.roll(falls, 1)
    return jnp.where(strides <= _LONGEST_STRIDE, strides, 0)


def _first_strength(task: Task, null_model: Any) -> Array:
    if task.has_terms:
        return _bound_from_multipliers(task, null_model.multipliers)
    objective = Objective.of(at_strength(task, jnp.ones_like(task.tol)).problem, task.x0)
    top = _lambda_max_at(task, objective.completed(null_model.point).gradient)
    # Rounded up, so that the first solution is exactly zero for any solver.
    return top * (1 + 4 * jnp.finfo(top.dtype).eps)


def _bound_from_multipliers(task: Task, null_model: Multipliers) -> Array:
    """A strength at which they are all still subgradients. Other multipliers may allow a lower."""
    split = Splitting.of(at_strength(task, jnp.ones_like(task.tol)).problem, task.x0)
    parts = split.objective.penalty, *(term.penalty for term in split.terms)
    bounds = [
        part.penalty._lambda_max(part.layout.unflatten(v)).astype(task.tol.dtype)
        for part, v in zip(parts, (null_model.u, *null_model.y), strict=True)
        if part.penalty._with_strength(task.tol) is not None
    ]
    return on_grid(1.01 * jnp.stack(bounds).max())


def _lambda_max_at(task: Task, gradient: Array) -> Array:
    unit = as_penalty(
        at_strength(task, jnp.ones_like(task.tol)).problem.penalty._split(task.x0).primal
    )
    return unit._lambda_max(Layout.of(task.x0).unflatten(-gradient)).astype(task.tol.dtype)
