"""FISTA, ISTA and Nesterov's scheme for strongly convex losses."""

from dataclasses import KW_ONLY
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxprox._base import Flag, as_constant, check_choice, static, valid_constants
from jaxprox.losses import Point
from jaxprox.solvers._base import Solver, State
from jaxprox.solvers._problem import Objective, Problem
from jaxprox.solvers._search import first_curvature
from jaxprox.solvers._shrink import shrink


class FISTAState(State):
    previous: tuple[Array, Any]  # the iterate before, and its products
    stiffness: Array  # `L`, as a multiple of the solver's `lipschitz` if that is given
    weight: Array
    momentum: Array

    def step_size(self, solver: Any) -> Array:
        unit = 1 if solver.lipschitz is None else jnp.asarray(solver.lipschitz, self.weight.dtype)
        return 1 / (unit * self.stiffness)


class FISTA(Solver):
    """Accelerated proximal gradient: `x⁺ = prox(y − ∇f(y) / L, 1 / L)`, then `y` extrapolates.

    A step that finds `L` too small raises it and stays put. `L` falls again where the loss is flat.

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
    _tries_once: ClassVar[bool] = True
    _is_smooth_at_rest: ClassVar[bool] = True
    _needs_values: ClassVar[bool] = False
    _steps_per_check: ClassVar[int] = 8
    _patience: ClassVar[int] = 38
    _lockstep_from: ClassVar[float | None] = 8
    _lockstep_tallness: ClassVar[int] = 0

    def __post_init__(self) -> None:
        check_choice("accelerate", self.accelerate, True, False)
        check_choice("restart", self.restart, True, False)
        self._set(strong_convexity=as_constant(self.strong_convexity, "strong_convexity"))
        self._set(lipschitz=as_constant(self.lipschitz, "lipschitz"))
        self._valid()

    def _init(self, problem: Problem, objective: Objective, point: Point) -> FISTAState:
        one = jnp.ones_like(point.value)
        return FISTAState.at(
            objective,
            point._replace(gradient=None, rounding=None),
            previous=(point.x, point.products),
            stiffness=first_curvature(objective, point) if self.lipschitz is None else one,
            weight=one,
            momentum=jnp.zeros_like(one),
        )

    def _step(self, problem: Problem, state: FISTAState) -> FISTAState:
        objective, old = Objective.of(problem, state.x), state.point
        loss, current, lipschitz = objective.loss, (old.x, old.products), state.stiffness
        if self.lipschitz is not None:
            lipschitz *= jnp.asarray(self.lipschitz, lipschitz.dtype)
        y, products = jax.tree.map(
            lambda a, b: a + state.momentum * (a - b), current, state.previous
        )
        ahead = loss.complete(loss.located(y, products, old))
        new, factor, blocked, passed, uphill = shrink(
            objective, ahead, lipschitz, state.blocked, old
        )

        # Momentum may carry `y` out of the loss's domain, which says nothing about `L`.
        lost = ~jnp.isfinite(ahead.rounding)
        if not problem.penalty._is_valued:  # a denoiser's fixed point depends on the step
            factor = jnp.maximum(factor, 1)
        stiffness = jnp.where(lost, 1, factor) * state.stiffness
        reset = lost | (passed & uphill & self.restart) | (not self.accelerate)
        weight, momentum = optax.tree.where(
            passed, self._momentum(state.weight, lipschitz), (state.weight, state.momentum)
        )
        return state._replace(
            point=new,
            blocked=blocked,
            previous=optax.tree.where(passed, current, state.previous),
            stiffness=stiffness if self.lipschitz is None else jnp.maximum(stiffness, 1),
            weight=jnp.where(reset, 1, weight),
            momentum=jnp.where(reset, 0, momentum),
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
