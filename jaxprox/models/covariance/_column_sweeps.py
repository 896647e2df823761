"""The default solver: block coordinate ascent on the dual for as long as it is fast, then QUIC."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._control import cond, fori_loop, while_loop
from jaxprox._pytree import PyTree
from jaxprox.linalg._diagonal_blocks import DiagonalBlocks
from jaxprox.linalg._kernel import kernel, read, summed, write
from jaxprox.linalg._order import Order
from jaxprox.linalg._triangle import order_of, pack, padded, unpack
from jaxprox.losses._log_det import FlatLogDet
from jaxprox.penalties import L1
from jaxprox.penalties._separable import Separable
from jaxprox.quadratic._coordinates import Coordinates, coordinate_descent
from jaxprox.quadratic._model import Goal
from jaxprox.solvers._problem import Objective, Problem
from jaxprox.solvers._prox_newton import ProxNewton, ProxNewtonState
from jaxprox.solvers._search import Proposal, backtrack

_MAX_SWEEPS, _MAX_PASSES = 60, 100
_LASSO_ACCURACY = 0.03
_MARGIN = 0.2  # for the error of the estimated gap


class SweptState(ProxNewtonState):
    swept_strength: Array


class ColumnSweeps(ProxNewton):
    """The first step at each strength solves a lasso for one column of `W = X⁻¹` after another.

    That needs no factorisation, but gives a positive definite `X` only near the optimum. The step
    is kept if it lowers the objective, and Newton steps do whatever is left.

    Reference: Friedman, Hastie and Tibshirani, "Sparse Inverse Covariance Estimation with the
    Graphical Lasso".
    """

    def init(self, problem: Problem, x0: PyTree = None) -> SweptState:
        state = super().init(problem, x0)
        return SweptState(**vars(state), swept_strength=jnp.full_like(state.tol, jnp.nan))

    @jax.jit
    def step(self, problem: Problem, state: SweptState) -> SweptState:
        assert isinstance(problem.penalty, L1)
        strength = jnp.asarray(problem.penalty.strength, state.tol.dtype)
        return cond(
            strength == state.swept_strength,
            lambda: ProxNewton.step(self, problem, state),
            lambda: _swept(Objective.of(problem, state.x), state)._replace(swept_strength=strength),
        )


def _swept(objective: Objective, state: SweptState) -> SweptState:
    loss, point = objective.loss, state.point
    assert isinstance(loss, FlatLogDet) and objective.separable is not None
    S, reach, size = loss.loss.covariance, loss.reach(objective.separable), padded(loss.loss.order)
    blocks = DiagonalBlocks.of((jnp.abs(S) > reach) | (reach == 0))
    inverse = unpack(loss.loss.shrunk(reach), size)
    rows = _Rows(blocks.within(inverse), blocks.within(unpack(point.x, size)))
    allowed = _MARGIN * state.tol * objective.scale(point)
    X = _sweeps(
        blocks, unpack(S, size), unpack(reach, size), jnp.diag(inverse), rows, allowed
    ).precision
    one, other = (pack(half, order_of(S)) for half in (X, X.T))
    x = jnp.where((one == 0) | (other == 0), 0, (one + other) / 2)
    proposal = Proposal(x, None, jnp.zeros_like(allowed))
    outcome = backtrack(objective, point, state.blocked, lambda _: proposal, max_trials=1)
    return state._replace(point=outcome.point, decrease=jnp.zeros_like(allowed))


class _Rows(NamedTuple):
    """`W`, and for each of its rows the row of `X` that the latest lasso gave."""

    inverse: Array
    precision: Array


@kernel
def _sweeps(
    blocks: DiagonalBlocks, S: Array, reach: Array, variances: Array, rows: _Rows, allowed: Array
) -> _Rows:
    """Sweep until the duality gap seems to be `allowed`, or falls too slowly."""
    slots, zeros = jnp.arange(len(S), dtype=jnp.int32), jnp.zeros_like(S[0])
    goal = Goal(jnp.asarray(_LASSO_ACCURACY, S.dtype), zeros[0])

    def regress(j: Array, carry: tuple[_Rows, Array]) -> tuple[_Rows, Array]:
        """`min ½ βᵀWβ − sᵀβ + Σ reach_k |β_k|` with `β_j = 0`; then `W β` is the new column."""
        (W, X), gap = carry
        s, l1, row = read(S, j), read(reach, j), read(X, j)
        beta = jnp.where(slots == j, 0, -row / read(row, j))

        def move(k: Array, change: Array, slope: Array) -> Array:
            return blocks.add_row(j, change, W, k, slope)

        slope = blocks.each(j, lambda k, slope: move(k, read(beta, k), slope), -s)
        wanted = ((beta != 0) | (jnp.abs(slope) > l1)) & (slots != j)
        order = Order(*blocks.listed(j, wanted), seed=jnp.uint32(1))
        lasso = Coordinates(variances, order, lambda k, _, slope: read(slope, k), move)
        penalty = Separable(l1, zeros, zeros - jnp.inf, zeros + jnp.inf)
        beta, _, solved = coordinate_descent(lasso, penalty, beta, slope, goal, _MAX_PASSES)
        column = jnp.where(slots == j, variances, solved + s)
        row = jnp.where(slots == j, 1, -beta) / (read(variances, j) - summed(column * beta))
        gap += summed(jnp.abs(row * (solved - slope)))
        return _Rows(blocks.write_cross(j, column, W), write(X, j, row)), gap

    def sweep(carry: tuple[_Rows, Array, Array, Array]) -> tuple[_Rows, Array, Array, Array]:
        rows, last_gap, sweeps, _ = carry
        rows, gap = fori_loop(jnp.int32(0), jnp.int32(blocks.order), regress, (rows, zeros[0]))
        fast = (gap < 0.9 * last_gap) | (sweeps < 10)
        return rows, gap, sweeps + 1, (gap > allowed) & fast & (sweeps < _MAX_SWEEPS)

    first = rows, zeros[0] + jnp.inf, jnp.int32(0), jnp.bool_(True)
    return while_loop(lambda at: at[3], sweep, first)[0]
