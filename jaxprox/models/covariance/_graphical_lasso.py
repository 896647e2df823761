"""`graphical_lasso` and its path."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxprox._base import Flag, is_traced, require, to_device
from jaxprox._driver import Grid, Path, Progress, Solution, Status, Task, warn
from jaxprox.models.covariance._inputs import as_symmetric, as_weights
from jaxprox.models.covariance._solve import Graph, solve
from jaxprox.solvers import Solver

_NO_SOLUTION = (
    "The problem has no solution: no matrix within strength of S is positive definite at this "
    "precision. Drop variables that do not vary, raise strength, set penalize_diagonal=True, or "
    "use float64."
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
        solver: `ProxNewton()` is QUIC here, and `LHAC()` needs no Hessian. By default the CPU
            engine solves lassos over the columns of the inverse, and other devices take QUIC.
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
    valid = valid & valid_strength & valid_start
    graph = Graph(S, strength, np.ones(()), x0, valid, bool(penalize_diagonal))
    task = Task.options(solver, tol, max_steps, history)
    solution = solve(graph, task._replace(progress=Progress.of(progress, "graphical_lasso")))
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
    grid = Grid.checked(strengths, num_strengths, min_ratio)
    strengths = _lambda_max(S, weights) * grid.ratios if grid.relative else grid.ratios
    graph = Graph(S, weights, strengths, None, valid & valid_weights, bool(penalize_diagonal))
    bar = Progress.of(progress, "graphical_lasso_path", grid.ratios.size)
    solutions = solve(graph, Task.options(solver, tol, max_steps)._replace(progress=bar))
    fits = Path(**vars(solutions), strengths=to_device(strengths, S.dtype))
    _check_existence(fits)
    warn("graphical_lasso_path", fits.status, fits.num_steps)
    return fits


def _lambda_max(S: Array, weights: Any) -> Any:
    """The least strength that makes the solution diagonal, unless some entries are free."""
    xp: Any = jnp if is_traced((S, weights)) else np
    S, weights = xp.asarray(S), xp.broadcast_to(xp.asarray(weights, S.dtype), S.shape)
    counted = (weights > 0) & (weights < np.inf) & ~xp.eye(len(S), dtype=bool)
    top = xp.where(counted, xp.abs(S) / xp.where(counted, weights, 1), 0).max()
    return (top * (1 + 4 * float(np.finfo(S.dtype).eps))).astype(float)


def _as_start(x0: Any, S: Array) -> tuple[Array | None, Flag]:
    if x0 is None:
        return None, True
    x0, valid = as_symmetric(x0, "x0")
    if x0.shape != S.shape:
        raise ValueError(f"x0 must have the shape of S, {S.shape}, not {x0.shape}.")
    factor = jnp.linalg.cholesky(lax.stop_gradient(x0))
    return x0, valid & require(jnp.isfinite(factor), "x0 must be positive definite.")


def _check_existence(solution: Solution) -> None:
    if not is_traced(solution.status):
        require(np.asarray(solution.status) != Status.NON_FINITE, _NO_SOLUTION)
