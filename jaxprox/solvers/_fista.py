"""FISTA, ISTA and Nesterov's scheme for strongly convex losses."""

from dataclasses import KW_ONLY
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxprox._base import Flag, PyTree, as_constant, check_choice, inner, static, valid_constants
from jaxprox.losses import Point
from jaxprox.solvers._base import Solver, State, compiled_start
from jaxprox.solvers._problem import Objective, Problem
from jaxprox.solvers._search import first_curvature
from jaxprox.solvers._shrink import shrink


class FISTAState(State):
    ahead: Point  # the extrapolated point, with its gradient
    lipschitz: Array
    weight: Array


class FISTA(Solver):
    """Accelerated proximal gradient: `x⁺ = prox(y − ∇f(y) / L, 1 / L)`, then `y` extrapolates.

    Backtracking finds `L`, and lets it fall again where the loss is flatter.

    Args:
        accelerate: False gives ISTA, for which `y = x`.
        restart: Drop the momentum whenever it points uphill.
        strong_convexity: A lower bound `μ` on the loss's curvature. It gives Nesterov's scheme,
            whose error falls by `1 − √(μ / L)` a step without any restart.
        lipschitz: An upper bound on the curvature. `L` then starts there and never falls below.

    >>> from jaxprox import losses, minimize, penalties
    >>> loss = losses.Squared([[1.0, 0.5]], [3.0])
    >>> minimize(loss, penalties.L1(1.0), solver=FISTA()).x.round(2).tolist()
    [2.0, 0.0]

    References: Beck and Teboulle, "A Fast Iterative Shrinkage-Thresholding Algorithm for Linear
    Inverse Problems"; O'Donoghue and Candès, "Adaptive Restart for Accelerated Gradient Schemes";
    Wright, "Optimization Algorithms in Machine Learning", part I.
    """

    accelerate: bool = static(default=True, kw_only=True)
    restart: bool = static(default=True, kw_only=True)
    _: KW_ONLY
    strong_convexity: ArrayLike | None = None
    lipschitz: ArrayLike | None = None
    _default_max_steps: ClassVar[int] = 50_000
    _steps_per_check: ClassVar[int] = 10
    _lockstep_from: ClassVar[float | None] = 8
    _lockstep_tallness: ClassVar[int] = 0

    def __post_init__(self) -> None:
        check_choice("accelerate", self.accelerate, True, False)
        check_choice("restart", self.restart, True, False)
        self._set(strong_convexity=as_constant(self.strong_convexity, "strong_convexity"))
        self._set(lipschitz=as_constant(self.lipschitz, "lipschitz"))
        self._valid()

    @compiled_start
    def init(self, problem: Problem, x0: PyTree = None) -> FISTAState:
        objective, point = Objective.start(problem, x0)
        known = self.lipschitz
        lipschitz = first_curvature(objective, point) if known is None else known
        return FISTAState.at(
            objective,
            point._replace(gradient=None, rounding=None),
            ahead=point,
            lipschitz=jnp.asarray(lipschitz, point.x.dtype),
            weight=jnp.ones_like(point.value),
        )

    @jax.jit
    def step(self, problem: Problem, state: FISTAState) -> FISTAState:
        objective, old = Objective.of(problem, state.x), state.point
        new, lipschitz, blocked, passed = shrink(
            objective, state.ahead, state.lipschitz, state.blocked, old
        )
        if self.lipschitz is not None:
            lipschitz = jnp.maximum(lipschitz, jnp.asarray(self.lipschitz, lipschitz.dtype))

        reset = ~passed | (not self.accelerate)
        if self.restart:
            reset |= inner(state.ahead.x - new.x, new.x - old.x) > 0
        weight, momentum = self._momentum(state.weight, lipschitz)
        momentum = jnp.where(reset, 0, momentum)
        x, products = jax.tree.map(
            lambda a, b: a + momentum * (a - b), (new.x, new.products), (old.x, old.products)
        )
        return state._replace(
            point=new,
            blocked=blocked,
            ahead=objective.loss.complete(objective.loss.at(x, products, new)),
            lipschitz=lipschitz,
            weight=jnp.where(reset, 1, weight),
        )

    def _momentum(self, weight: Array, lipschitz: Array) -> tuple[Array, Array]:
        """The next weight `t = 1 / α` of Nesterov's recursion, and his `β`."""
        if self.strong_convexity is None:
            following = (1 + jnp.sqrt(1 + 4 * weight**2)) / 2
            return following, (weight - 1) / following
        ratio = jnp.minimum(jnp.asarray(self.strong_convexity, weight.dtype) / lipschitz, 1)
        rest = 1 - ratio * weight**2
        following = (rest + jnp.sqrt(rest**2 + 4 * weight**2)) / 2
        return following, (weight - 1) * following / (following + weight**2)

    def _valid(self) -> Flag:
        return valid_constants(self.strong_convexity, self.lipschitz)
