"""LHAC: proximal quasi-Newton by coordinate descent on a low-rank Hessian."""

from dataclasses import KW_ONLY
from typing import ClassVar, Literal

import jax.numpy as jnp
from jax import Array

from jaxprox._base import (
    check_choice,
    check_count,
    count,
    plus,
    scramble,
    seed_of,
    static,
)
from jaxprox.losses import Point
from jaxprox.prox import largest
from jaxprox.quadratic import CompactLBFGS, Goal, LowRank, updated
from jaxprox.solvers._base import Solver, State
from jaxprox.solvers._problem import Objective, Problem
from jaxprox.solvers._search import Proposal, after_trial, first_curvature, halved, part_of

# The growing budget is there to make the model's solution accurate. These end it once it is.
_INNER_ACCURACY, _MAX_SWEEPS = 1e-4, 30
_SWEEP_FACTOR = 5  # without coordinate descent; each such sweep is two proximal steps
_MIN_GREEDY = 32
_GREEDY_BALANCE = 2


class LHACState(State):
    hessian: CompactLBFGS
    steps: Array
    seed: Array


class LHAC(Solver):
    """Proximal quasi-Newton: `d ≈ argmin gᵀd + ½ dᵀBd + h(x + d)` for the compact L-BFGS `B`.

    Step `k` makes `1 + k // memory` sweeps of the working set, 30 at most, at `O(memory)` a visit.
    Groups, penalties that are not separable, and devices without the CPU engine get a proximal
    gradient inner solver.

    Args:
        memory: The number of L-BFGS pairs.
        order: Visit the coordinates in a "random" order each sweep, or in "cyclic" order.
        search: After too small a decrease a step stays put. With "prox" the next one doubles the
            `γ I` term of `B`, and with "armijo" it goes half as far.
        working_set: "standard" holds the support and every violator. "greedy" admits violators
            only in step with the part of the support that is shrinking.
        key: The random key of the order; a fixed one by default.

    >>> from jaxprox import losses, minimize, penalties
    >>> loss = losses.Squared([[1.0, 0.5]], [3.0])
    >>> minimize(loss, penalties.L1(1.0), solver=LHAC()).x.round(2).tolist()
    [2.0, 0.0]

    References: Scheinberg and Tang, "Practical Inexact Proximal Quasi-Newton Method with Global
    Complexity Analysis"; Tang, "Big Data Optimization in Machine Learning", chapter 5.
    """

    _: KW_ONLY
    memory: int = static(default=10)
    order: Literal["random", "cyclic"] = static(default="random")
    search: Literal["prox", "armijo"] = static(default="prox")
    working_set: Literal["standard", "greedy"] = static(default="standard")
    key: Array | None = None
    _default_max_steps: ClassVar[int] = 10_000
    _tries_once: ClassVar[bool] = True
    _steps_per_check: ClassVar[int] = 4
    _patience: ClassVar[int] = 8
    _lockstep_from: ClassVar[float | None] = 8

    def __post_init__(self) -> None:
        check_count("memory", self.memory)
        check_choice("order", self.order, "random", "cyclic")
        check_choice("search", self.search, "prox", "armijo")
        check_choice("working_set", self.working_set, "standard", "greedy")

    def _init(self, problem: Problem, objective: Objective, point: Point) -> LHACState:
        scale = first_curvature(objective, point)
        return LHACState.at(
            objective,
            point,
            hessian=CompactLBFGS.identity(
                point.x.size, self.memory, scale=scale, dtype=scale.dtype
            ),
            steps=jnp.int32(0),
            seed=seed_of(self.key),
        )

    def _step(self, problem: Problem, state: LHACState) -> LHACState:
        objective, point = Objective.of(problem, state.x), state.point
        loss, penalty = objective.loss, objective.inner_penalty
        wanted, sweeps = self._working_set(objective, point), self._sweeps(objective, state.steps)
        seed = state.seed if self.order == "random" else None
        model = LowRank.of(state.hessian)._replace(visited=wanted, seed=seed)

        if self.search == "prox":
            model = model._replace(scale=model.scale / halved(state.trials, point.x))
        if (units := loss.units()) is None:
            x, predicted = model.descend(penalty, point, Goal(_INNER_ACCURACY), sweeps)
        else:  # the model is one of `units · x`
            start = Point(units * point.x, point.value, point.gradient / units)
            scaled = objective.terms._replace(l1=objective.terms.l1 / units)
            x, predicted = model.descend(scaled, start, Goal(_INNER_ACCURACY), sweeps)
            x = jnp.where(x == start.x, point.x, x / units)
        products = loss.products(x) if wanted is None else loss.products_on(x, x != 0)
        proposal = Proposal(x, products, predicted)
        if self.search == "armijo":
            proposal = part_of(objective, point, x, products)(state.trials)
        state = after_trial(objective, state, proposal)
        new, ended = state.point, state.trials == 0
        step, change = new.x - point.x, new.gradient - point.gradient
        if units is not None:
            step, change = step * units, change / units
        return state._replace(
            hessian=updated(state.hessian, step, change, wanted),
            steps=plus(state.steps, ended),
            seed=jnp.where(ended, scramble(state.seed + 1), state.seed),
        )

    def _sweeps(self, objective: Objective, steps: Array) -> Array:
        by_coordinates = objective.separable is not None and objective.separable.groups is None
        sweeps = jnp.minimum(1 + steps // self.memory, _MAX_SWEEPS)
        return sweeps if by_coordinates else _SWEEP_FACTOR * sweeps

    def _working_set(self, objective: Objective, point: Point) -> Array | None:
        if (penalty := objective.separable) is None:
            return None
        support, kkt_violation = penalty.support(point.x), penalty.kkt_violation(point.gradient)
        if self.working_set == "standard":
            return support | (kkt_violation > 0)
        # Tang's Z₂ is the support that wants to shrink; Z₁ and Z₃ want to grow or to enter.
        shrinking = support & (kkt_violation <= 0)
        number = jnp.maximum(count(shrinking), _MIN_GREEDY)  # Z₂ is empty at x = 0
        balanced = count(kkt_violation > 0) <= _GREEDY_BALANCE * number
        return shrinking | largest(kkt_violation, jnp.where(balanced, kkt_violation.size, number))
