"""Block coordinate descent on the loss itself."""

from dataclasses import KW_ONLY
from typing import Any, ClassVar, Literal

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxprox._base import by_rows, check_choice, inner, random_bits, seed_of, static
from jaxprox.linalg import ColumnReader
from jaxprox.losses import FlatLinearLoss, Point
from jaxprox.penalties import Separable
from jaxprox.quadratic import positive
from jaxprox.solvers._base import Solver, State
from jaxprox.solvers._block_sweep import Blocks, Sequences, Sweep
from jaxprox.solvers._problem import Objective, Problem
from jaxprox.solvers._search import NOISE

_LEAST_CURVATURE = 1e-3  # as a share of the bound, for losses that are flat in places
_RELAXATION = 0.95
_RESTART_AT = 0.02


class CoordinateDescentState(State):
    columns: ColumnReader
    blocks: Blocks
    sequences: Sequences
    iterate: Point  # `point` before its zeros are made exact
    sweeps: Array  # since the last restart
    residual: Array  # the squared length of a proximal step at the last restart
    stiffness: Array
    seed: Array


class CoordinateDescent(Solver):
    """`x_b⁺ = prox(x_b − ∇_b f(x) / L_b, 1 / L_b)` for one coordinate or group `b` at a time.

    A step makes as many visits as there are blocks, and then fits the intercept anew. It needs a
    linear model on a dense or sparse `X`, and a separable penalty. It copies a dense `X`, and each
    visit has to wait for the one before, so the method is fast only in the CPU engine.

    Args:
        order: "cyclic", "random" for uniform draws, or "lipschitz" for draws in proportion to `L`.
        accelerate: Add Nesterov's momentum to uniform draws. It restarts when the objective
            rises, or the distance from stationarity has fallen sevenfold.
        curvature: "local" takes `L` from the Hessian at the start of each step, and doubles it
            after a step that failed. "bound" takes it from the loss's largest second derivative,
            which is Tang's CD1; losses with a log link have none.
        key: The random key of the draws; a fixed one by default.

    >>> from jaxprox import losses, minimize, penalties
    >>> loss = losses.Squared([[1.0, 0.5]], [3.0])
    >>> minimize(loss, penalties.L1(1.0), solver=CoordinateDescent()).x.round(2).tolist()
    [2.0, 0.0]

    References: Wright, "Optimization Algorithms in Machine Learning", part V; Tang, "Big Data
    Optimization in Machine Learning", §2.2.1.
    """

    _: KW_ONLY
    order: Literal["cyclic", "random", "lipschitz"] = static(default="random")
    accelerate: bool = static(default=False)
    curvature: Literal["local", "bound"] = static(default="local")
    key: Array | None = None
    _default_max_steps: ClassVar[int] = 50_000
    _defers_intercept: ClassVar[bool] = False
    _steps_per_check: ClassVar[int] = 5
    _patience: ClassVar[int] = 60

    def __post_init__(self) -> None:
        check_choice("order", self.order, "cyclic", "random", "lipschitz")
        check_choice("accelerate", self.accelerate, True, False)
        check_choice("curvature", self.curvature, "local", "bound")
        if self.accelerate and self.order != "random":
            raise ValueError('accelerate=True needs order="random".')

    def _init(self, problem: Problem, objective: Objective, point: Point) -> CoordinateDescentState:
        self._needs(objective.separable is not None, "a separable penalty", problem.penalty)
        self._needs_entries(problem, objective)
        loss: Any = objective.loss
        bounded = self.curvature == "local" or loss.max_curvature is not None
        self._needs(bounded, 'curvature="local", or else a loss of bounded curvature', problem.loss)
        blocks = Blocks.of(objective.terms)
        return CoordinateDescentState.at(
            objective,
            point,
            columns=loss.X.by_columns(),
            blocks=blocks,
            sequences=self._started(loss, point, blocks),
            iterate=point,
            sweeps=jnp.int32(0),
            residual=jnp.full_like(point.value, jnp.finfo(point.value.dtype).max),
            stiffness=jnp.ones_like(point.value),
            seed=seed_of(self.key),
        )

    def _step(self, problem: Problem, state: CoordinateDescentState) -> CoordinateDescentState:
        objective, old, blocks = Objective.of(problem, state.x), state.iterate, state.blocks
        penalty, loss = objective.terms, objective.loss.linear
        assert loss is not None
        lipschitz = state.stiffness * self._lipschitz(loss, penalty, old)
        visits = self._visits(blocks, lipschitz, state.seed)
        intercept = jnp.zeros_like(old.products[0]) if old.intercept is None else old.intercept
        sweep = Sweep(state.columns, loss, intercept, penalty, lipschitz, blocks, visits)
        sequences = sweep.run(state.sequences)
        new = loss.evaluate(jnp.clip(sequences.iterate(), penalty.lower, penalty.upper), old)
        change = new.value - old.value + penalty.change(old.x, new.x)
        kept = change <= NOISE * objective.level(old).rounding
        new = optax.tree.where(kept, new, old)

        # Momentum averages over all sweeps since the restart, and that soon holds `x` back.
        move = penalty.prox(new.x - new.gradient / lipschitz, 1 / lipschitz) - new.x
        residual = inner(lipschitz * move, move)
        onward = kept & (residual > _RESTART_AT * state.residual) & self.accelerate
        relaxed = jnp.maximum(_RELAXATION * state.stiffness, 1)
        stiffness = jnp.where(state.sweeps == 0, 2 * state.stiffness, relaxed)
        restarted = self._started(loss, new, blocks)
        return state._replace(
            point=objective.snapped(new) if self.accelerate else new,
            sequences=optax.tree.where(onward, sequences, restarted),
            iterate=new,
            sweeps=jnp.where(onward, state.sweeps + 1, 0),
            residual=jnp.where(onward, state.residual, residual),
            stiffness=jnp.where(kept, state.stiffness if self.accelerate else relaxed, stiffness),
            seed=state.seed + 1,
        )

    def _started(self, loss: FlatLinearLoss, point: Point, blocks: Blocks) -> Sequences:
        plain = Sequences(point.x, loss.with_offset(point.products))
        return plain.accelerated(blocks) if self.accelerate else plain

    def _lipschitz(self, loss: FlatLinearLoss, penalty: Separable, point: Point) -> Array:
        """`L` of each coordinate's block. It is not centred: a sweep holds the intercept."""
        bound = 0.0 if loss.max_curvature is None else loss.max_curvature
        if self.curvature == "bound":
            weights = by_rows(loss.row_weights(), jnp.full_like(point.products, bound))
        else:
            weights = loss.curvature(point).weights
            weights += (
                _LEAST_CURVATURE * bound * by_rows(loss.row_weights(), jnp.ones_like(weights))
            )
        sums = loss.X.square_sums(weights, False)
        assert sums is not None
        diagonal = positive(sums.ravel())
        if self.curvature == "bound" or penalty.groups is None:
            return penalty.group_sums(diagonal)
        return jax.ops.segment_max(diagonal, penalty.groups, diagonal.size)[penalty.groups]

    def _visits(self, blocks: Blocks, lipschitz: Array, seed: Array) -> Array:
        slots = jnp.arange(lipschitz.size, dtype=jnp.int32)
        if self.order == "cyclic":
            return slots
        bits = random_bits(seed, slots.size)
        if self.order == "random":
            return (bits % blocks.number.astype(bits.dtype)).astype(jnp.int32)
        totals = jnp.cumsum(jnp.where(slots < blocks.number, lipschitz[blocks.first_members()], 0))
        draws = jnp.searchsorted(totals, bits.astype(totals.dtype) / 2.0**32 * totals[-1])
        return jnp.minimum(draws.astype(jnp.int32), blocks.number - 1)
