"""Nonlinear conjugate gradients, within orthants."""

from typing import ClassVar, Literal

import jax.numpy as jnp
from jax import Array

from jaxprox._base import check_choice, divided, inner, static
from jaxprox.losses import Point
from jaxprox.penalties import Orthant
from jaxprox.solvers._base import Solver, State
from jaxprox.solvers._problem import Objective, Problem
from jaxprox.solvers._search import newton_length, projected_search

_MAX_OVERLAP = 0.2  # Powell's restart: successive gradients should be nearly orthogonal


class NonlinearCGState(State):
    pseudo_gradient: Array
    direction: Array


class NonlinearCG(Solver):
    """Conjugate gradients, `p⁺ = −g + γ p`, for smooth problems and entrywise penalties.

    The step along `p` is Newton's, halved if need be, so on a quadratic this is the linear
    method. Under an l1 norm or bounds, `g` is the subgradient of least norm, and steps are
    projected on its orthant.

    Args:
        formula: For the last subgradient `h`, "polak-ribiere" takes `γ = max(gᵀ(g − h) / hᵀh, 0)`.
            "fletcher-reeves" takes `gᵀg / hᵀh`, or 0 if `|gᵀh| > 0.2 gᵀg`.

    >>> from jaxprox import losses, minimize
    >>> loss = losses.Squared([[1.0, 0.0], [1.0, 2.0]], [1.0, 5.0])
    >>> minimize(loss, solver=NonlinearCG()).x.round(6).tolist()
    [1.0, 2.0]

    Reference: Wright, "Optimization Algorithms in Machine Learning", part I.
    """

    formula: Literal["polak-ribiere", "fletcher-reeves"] = static(
        default="polak-ribiere", kw_only=True
    )
    _default_max_steps: ClassVar[int] = 50_000
    _steps_per_check: ClassVar[int] = 10

    def __post_init__(self) -> None:
        check_choice("formula", self.formula, "polak-ribiere", "fletcher-reeves")

    def _init(self, problem: Problem, objective: Objective, point: Point) -> NonlinearCGState:
        self._needs_entrywise(problem, objective)
        zero = jnp.zeros_like(point.x)
        return NonlinearCGState.at(objective, point, pseudo_gradient=zero, direction=zero)

    def _step(self, problem: Problem, state: NonlinearCGState) -> NonlinearCGState:
        objective, point = Objective.of(problem, state.x), state.point
        penalty = objective.terms
        orthant = Orthant.at(penalty, point.x, point.gradient)
        pseudo_gradient = orthant.pseudo_gradient
        size, overlap = (
            inner(pseudo_gradient, pseudo_gradient),
            inner(pseudo_gradient, state.pseudo_gradient),
        )
        if self.formula == "polak-ribiere":
            weight = jnp.maximum(size - overlap, 0)
        else:
            weight = jnp.where(jnp.abs(overlap) > _MAX_OVERLAP * size, 0, size)
        direction = (
            jnp.nan_to_num(
                divided(weight, inner(state.pseudo_gradient, state.pseudo_gradient)), posinf=0
            )
            * state.direction
            - pseudo_gradient
        )
        direction = jnp.where(orthant.free & ~orthant.leaves(direction), direction, 0)
        direction = jnp.where(
            inner(pseudo_gradient, direction) < -size / 100, direction, -pseudo_gradient
        )

        ridge = inner(penalty.l2 * direction, direction)
        length = newton_length(
            objective, point, direction, inner(pseudo_gradient, direction), ridge
        )
        outcome = projected_search(objective, point, state.blocked, orthant, length * direction)
        return state._replace(
            point=outcome.point,
            blocked=outcome.blocked,
            pseudo_gradient=pseudo_gradient,
            direction=direction,
        )
