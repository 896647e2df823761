"""`graphical_lasso` and its path."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxprox._base import Flag, as_reals, is_traced, require
from jaxprox._driver import (
    Grid,
    Path,
    Progress,
    Solution,
    Status,
    Task,
    follow_task,
    solve_task,
    warn,
)
from jaxprox.models.covariance._column_sweeps import ColumnSweeps
from jaxprox.models.covariance._inputs import as_symmetric, as_weights
from jaxprox.models.covariance._setup import Outlook, Setup
from jaxprox.penalties import L1
from jaxprox.solvers import Problem, Solver

_NO_SOLUTION = (
    "The problem has no solution: no matrix within strength of S is positive definite at this "
    "precision. Drop variables that do not vary, raise strength, or set penalize_diagonal=True."
)


def graphical_lasso(
    S: Any,
    strength: Any,
    *,
    penalize_diagonal: bool = False,
    solver: Solver | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    x0: Any = None,
    history: bool = False,
    progress: bool = False,
) -> Solution:
    """Minimise `tr(S X) − log det X + Σ_ij strength_ij |X_ij|` over positive definite `X`.

    `x` is the precision matrix `X`, which is symmetric and positive definite even if the solve
    stops early. In the engine, work follows the components of `|S_ij| > strength_ij`. A problem
    without a solution raises, or under a trace has the status NON_FINITE.

    Args:
        S: A symmetric matrix, such as a sample covariance. It may be singular.
        strength: A number or a symmetric matrix, in which 0 frees an entry and `inf` zeroes it.
        penalize_diagonal: Whether the sum includes `i = j`.
        solver: `ProxNewton()` is QUIC here, and `LHAC()` needs no Hessian. By default QUIC,
            which in the CPU engine follows one step of lassos over the columns of the inverse.
        x0: A positive definite matrix to start from. By default the best diagonal one.

    The other arguments, and the derivatives, are those of `minimize`.

    >>> import jax.numpy as jnp
    >>> precision = graphical_lasso([[6.0, 2.0], [2.0, 1.0]], 0.1).x
    >>> print(jnp.linalg.inv(precision).round(2))
    [[6.  1.9]
     [1.9 1. ]]

    References: Scheinberg and Tang, "Practical Inexact Proximal Quasi-Newton Method with Global
    Complexity Analysis", §7.2; Hsieh, Sustik, Dhillon and Ravikumar, "Sparse Inverse Covariance
    Matrix Estimation Using Quadratic Approximation".
    """
    S, valid = as_symmetric(S, "S")
    strength, valid_strength = as_weights(strength, "strength", len(S), penalize_diagonal)
    x0, valid_start = _as_start(x0, S)
    setup, one = Setup.of(S, strength, bool(penalize_diagonal)), np.ones(1)
    problem, start, outlook = _pose(setup, one, x0, valid & valid_strength & valid_start)
    task = _task(problem, start, outlook, solver, tol, max_steps, history)
    solution = solve_task(task._replace(progress=Progress.of(progress, "graphical_lasso")))
    solution = _restore(setup, solution, outlook)
    _check_existence(solution)
    warn("graphical_lasso", solution.status, solution.num_steps)
    return solution


def graphical_lasso_path(
    S: Any,
    strengths: ArrayLike | None = None,
    *,
    weights: Any = None,
    penalize_diagonal: bool = False,
    solver: Solver | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    num_strengths: int = 20,
    min_ratio: ArrayLike = 0.1,
    progress: bool = False,
) -> Path:
    """`graphical_lasso(S, strength * weights)` for each of `strengths`, with warm starts.

    Args:
        strengths: In any order. By default a geometric grid, down from the largest
            `|S_ij| / weights_ij` off the diagonal, at which the graph is empty.
        weights: A symmetric matrix; all ones by default.

    The other arguments are those of `graphical_lasso` and `path`.

    >>> fits = graphical_lasso_path([[6.0, 2.0], [2.0, 1.0]], num_strengths=2, min_ratio=0.5)
    >>> fits.strengths.round(6).tolist(), fits.x[:, 0, 1].round(2).tolist()
    ([2.0, 1.0], [0.0, -0.2])

    Reference: Friedman, Hastie and Tibshirani, "Sparse Inverse Covariance Estimation with the
    Graphical Lasso".
    """
    S, valid = as_symmetric(S, "S")
    weights = 1.0 if weights is None else weights
    weights, valid_weights = as_weights(weights, "weights", len(S), penalize_diagonal)
    setup = Setup.of(S, weights, bool(penalize_diagonal))
    grid = Grid.of(Problem(setup.loss, L1(1.0)), strengths, num_strengths, min_ratio)
    if grid.relative:
        top = _top_strength(setup)
        grid = Grid(top.astype(float) * grid.ratios, as_reals(1, "top"), False)
    problem, start, outlook = _pose(setup, grid.ratios, None, valid & valid_weights)
    task = _task(problem, start, outlook, solver, tol, max_steps, False)
    bar = Progress.of(progress, "graphical_lasso_path", grid.ratios.size)
    fits = _restore(setup, follow_task(task._replace(progress=bar), grid), outlook)
    _check_existence(fits)
    warn("graphical_lasso_path", fits.status, fits.num_steps)
    return fits


_top_strength = jax.jit(Setup.top_strength)


def _as_start(x0: Any, S: Array) -> tuple[Array | None, Flag]:
    if x0 is None:
        return None, True
    x0, valid = as_symmetric(x0, "x0")
    if x0.shape != S.shape:
        raise ValueError(f"x0 must have the shape of S, {S.shape}, not {x0.shape}.")
    factor = jnp.linalg.cholesky(jax.lax.stop_gradient(x0))
    return x0, valid & require(jnp.isfinite(factor), "x0 must be positive definite.")


@jax.jit
def _pose(
    setup: Setup, strengths: Array, x0: Array | None, valid: Flag
) -> tuple[Problem, Array, Outlook]:
    # An invalid weight is how the driver learns of invalid input.
    penalty = L1(1.0, jnp.where(valid, setup.penalty_weights(), -1))
    outlook = jax.lax.map(setup.outlook, strengths)
    loss = setup.loss._replace(bounded=jnp.isfinite(outlook.floor).all())
    return Problem(loss, penalty), setup.start(strengths.max(), x0), outlook


def _task(problem: Problem, start: Array, outlook: Outlook, solver: Any, *options: Any) -> Task:
    if not is_traced(outlook):
        require(~np.asarray(outlook.hopeless), _NO_SOLUTION)
    task = Task.of(problem, start, ColumnSweeps() if solver is None else solver, *options)
    return task._replace(max_steps=jnp.where(outlook.hopeless.all(), 0, task.max_steps))


@jax.jit
def _restore(setup: Setup, solution: Any, outlook: Outlook) -> Any:
    if isinstance(solution, Path):
        return jax.vmap(setup.restore)(solution, outlook)
    return setup.restore(solution, jax.tree.map(jnp.squeeze, outlook))


def _check_existence(solution: Solution) -> None:
    if not is_traced(solution.status):
        require(np.asarray(solution.status) != Status.NON_FINITE, _NO_SOLUTION)
