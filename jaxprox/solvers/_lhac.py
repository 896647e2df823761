"""LHAC: proximal quasi-Newton by coordinate descent on a low-rank Hessian."""

from dataclasses import KW_ONLY
from typing import ClassVar, Literal

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._pytree import PyTree, static
from jaxprox.linalg._equilibrate import scramble
from jaxprox.linalg._kernel import inner
from jaxprox.linalg._order import Order
from jaxprox.linalg._select import count, largest, positions
from jaxprox.losses._flat import Point
from jaxprox.penalties._separable import Separable
from jaxprox.quadratic._lbfgs import CompactLBFGS
from jaxprox.quadratic._model import Goal
from jaxprox.quadratic._subproblem import Subproblem
from jaxprox.solvers._base import Solver, State, compiled_start
from jaxprox.solvers._options import check_choice, check_count, seed_of
from jaxprox.solvers._problem import Objective, Problem
from jaxprox.solvers._search import Proposal, armijo, backtrack, first_curvature, halved

# The growing budget is there to make the model's solution accurate. These end it once it is.
_INNER_ACCURACY, _MAX_SWEEPS = 1e-4, 30
_PROXIMAL_STEPS_PER_SWEEP = 5
_MIN_GREEDY = 32
_GREEDY_BALANCE = 2


class LHACState(State):
    hessian: CompactLBFGS
    steps: Array
    seed: Array


class LHAC(Solver):
    """Proximal quasi-Newton: `d ≈ argmin gᵀd + ½ dᵀBd + h(x + d)` for the compact L-BFGS `B`.

    Step `k` makes `1 + k // memory` sweeps of the working set, 30 at most, at `O(memory)` a visit.
    Groups and penalties that are not separable get a proximal gradient inner solver.

    Args:
        memory: The number of L-BFGS pairs.
        order: Visit the coordinates in a "random" order each sweep, or in "cyclic" order.
        search: After too small a decrease, "prox" doubles the `γ I` term of `B` and solves again;
            "armijo" halves the step.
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
    _lockstep_from: ClassVar[float | None] = 8

    def __post_init__(self) -> None:
        check_count("memory", self.memory)
        check_choice("order", self.order, "random", "cyclic")
        check_choice("search", self.search, "prox", "armijo")
        check_choice("working_set", self.working_set, "standard", "greedy")

    @compiled_start
    def init(self, problem: Problem, x0: PyTree = None) -> LHACState:
        objective, point = Objective.start(problem, x0)
        scale = first_curvature(objective, point)
        return LHACState(
            point=point,
            blocked=jnp.bool_(False),
            layout=objective.loss.layout,
            hessian=CompactLBFGS.identity(
                point.x.size, self.memory, scale=scale, dtype=scale.dtype
            ),
            steps=jnp.int32(0),
            seed=seed_of(self.key),
        )

    @jax.jit
    def step(self, problem: Problem, state: LHACState) -> LHACState:
        objective, point = Objective.of(problem, state.x), state.point
        model, penalty = state.hessian._factored(), objective.inner_penalty
        budget = jnp.minimum(1 + state.steps // self.memory, _MAX_SWEEPS)
        if isinstance(penalty, Separable):
            wanted = self._working_set(penalty, point)
            seed = state.seed if self.order == "random" else None
            model = model._replace(order=Order(positions(wanted), count(wanted), seed))
            penalty = penalty.only(wanted | penalty.support(point.x))
        if not isinstance(penalty, Separable) or penalty.groups is not None:
            budget *= _PROXIMAL_STEPS_PER_SWEEP
        goal = Goal(jnp.asarray(_INNER_ACCURACY, point.x.dtype), jnp.zeros_like(point.value))

        def propose(doublings: Array) -> Proposal:
            stiffer = model._replace(scale=model.scale / halved(doublings, point.x))
            subproblem = Subproblem(stiffer, penalty, point.x, point.gradient)
            x = subproblem.descend(point.x, point.gradient, goal, budget)[0]
            smooth = inner(point.gradient + stiffer.matvec(x - point.x) / 2, x - point.x)
            return Proposal(x, objective.loss.products(x), smooth + penalty.change(point.x, x))

        if self.search == "prox":
            outcome = backtrack(objective, point, state.blocked, propose)
        else:
            outcome = armijo(objective, point, state.blocked, *propose(jnp.int32(0))[:2])
        new = outcome.point
        return state._replace(
            point=new,
            blocked=outcome.blocked,
            hessian=state.hessian.update(new.x - point.x, new.gradient - point.gradient),
            steps=state.steps + 1,
            seed=scramble(state.seed + 1),
        )

    def _working_set(self, penalty: Separable, point: Point) -> Array:
        support, violation = penalty.support(point.x), penalty.violation(point.gradient)
        if self.working_set == "standard":
            return support | (violation > 0)
        # Tang's Z₂ is the support that wants to shrink; Z₁ and Z₃ want to grow or to enter.
        shrinking = support & (violation <= 0)
        number = jnp.maximum(count(shrinking), _MIN_GREEDY)  # Z₂ is empty at x = 0
        balanced = count(violation > 0) <= _GREEDY_BALANCE * number
        return shrinking | largest(violation, jnp.where(balanced, violation.size, number))
