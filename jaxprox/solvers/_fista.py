"""FISTA and ISTA."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._control import while_loop
from jaxprox._pytree import PyTree, static
from jaxprox.linalg._kernel import inner
from jaxprox.losses._flat import Point
from jaxprox.solvers._base import Solver, State, check_choice
from jaxprox.solvers._problem import Objective, Problem
from jaxprox.solvers._search import MAX_TRIALS, NOISE, first_curvature, still_blocked


class FISTAState(State):
    ahead: Point  # the extrapolated point, with its gradient
    lipschitz: Array
    weight: Array


class _Trial(NamedTuple):
    point: Point
    lipschitz: Array
    promised: Array
    trials: Array
    passed: Array


class FISTA(Solver):
    """Accelerated proximal gradient: `x⁺ = prox(y − ∇f(y) / L, 1 / L)`, then `y` extrapolates.

    Backtracking finds `L`, and lets it fall again where the loss is flatter.

    Args:
        accelerate: False gives ISTA, for which `y = x`.
        restart: Drop the momentum whenever it points uphill.

    >>> from jaxprox import losses, minimize, penalties
    >>> loss = losses.Squared([[1.0, 0.5]], [3.0])
    >>> minimize(loss, penalties.L1(1.0), solver=FISTA()).x.round(2).tolist()
    [2.0, 0.0]

    References: Beck and Teboulle, "A Fast Iterative Shrinkage-Thresholding Algorithm for Linear
    Inverse Problems"; O'Donoghue and Candès, "Adaptive Restart for Accelerated Gradient Schemes".
    """

    accelerate: bool = static(default=True, kw_only=True)
    restart: bool = static(default=True, kw_only=True)
    _default_max_steps: ClassVar[int] = 50_000
    _steps_per_check: ClassVar[int] = 10

    def __post_init__(self) -> None:
        check_choice("accelerate", self.accelerate, True, False)
        check_choice("restart", self.restart, True, False)

    def init(self, problem: Problem, x0: PyTree = None) -> FISTAState:
        objective, point = Objective.start(problem, x0)
        return FISTAState(
            point=point._replace(gradient=None, rounding=None),
            blocked=jnp.bool_(False),
            layout=objective.loss.layout,
            ahead=point,
            lipschitz=first_curvature(objective, point),
            weight=jnp.ones_like(point.value),
        )

    @jax.jit
    def step(self, problem: Problem, state: FISTAState) -> FISTAState:
        objective, old = Objective.of(problem, state.x), state.point
        trial = _proximal_step(objective, state.ahead, state.lipschitz)
        new = jax.tree.map(lambda a, b: jnp.where(trial.passed, a, b), trial.point, old)

        reset = ~trial.passed | (not self.accelerate)
        if self.restart:
            reset |= inner(state.ahead.x - new.x, new.x - old.x) > 0
        weight = jnp.where(reset, 1, (1 + jnp.sqrt(1 + 4 * state.weight**2)) / 2)
        momentum = jnp.where(reset, 0, (state.weight - 1) / weight)
        x, products = jax.tree.map(
            lambda a, b: a + momentum * (a - b), (new.x, new.products), (old.x, old.products)
        )
        achieved = jnp.where(trial.passed, _bound(state.ahead, new, trial.lipschitz), 0)
        return state._replace(
            point=new,
            blocked=still_blocked(
                state.blocked, trial.promised, achieved, NOISE * state.ahead.rounding
            ),
            ahead=objective.loss.complete(objective.loss.at(x, products, new)),
            lipschitz=jnp.where(trial.passed, trial.lipschitz, state.lipschitz),
            weight=weight,
        )


def _bound(start: Point, end: Point, lipschitz: Array) -> Array:
    return lipschitz / 2 * inner(end.x - start.x, end.x - start.x)


def _proximal_step(objective: Objective, start: Point, lipschitz: Array) -> _Trial:
    """Raise `L` until its quadratic bounds the loss; the result holds the `L` to try next."""
    noise = NOISE * start.rounding

    def attempt(old: _Trial) -> _Trial:
        step = 1 / old.lipschitz
        x = objective.penalty.prox(start.x - step * start.gradient, step)
        point = objective.loss.at(x, objective.loss.products(x), start)
        bound = _bound(start, point, old.lipschitz)
        excess = point.value - start.value - inner(start.gradient, x - start.x)
        passed = (excess <= bound + noise) & jnp.isfinite(bound)
        # Only a measurement well above the noise may lengthen the step.
        slack = (excess + noise < bound / 2) & (old.trials == 0)
        growth = jnp.clip(jnp.nan_to_num(excess / bound, nan=jnp.inf), 2, 100)
        factor = jnp.where(passed, jnp.where(slack, 0.9, jnp.ones_like(growth)), growth)
        promised = jnp.where(old.trials == 0, bound, old.promised)
        return _Trial(point, factor * old.lipschitz, promised, old.trials + 1, passed)

    # Momentum may carry `start` out of the loss's domain; the caller then restarts.
    usable = jnp.isfinite(start.value) & jnp.isfinite(noise)
    bare = start._replace(gradient=None, rounding=None)
    first = _Trial(bare, lipschitz, jnp.zeros_like(noise), jnp.int32(0), jnp.bool_(False))
    return while_loop(lambda at: usable & ~at.passed & (at.trials < MAX_TRIALS), attempt, first)
