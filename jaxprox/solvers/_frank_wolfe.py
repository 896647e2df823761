"""Frank-Wolfe with away steps, over the simplex and the l1 ball."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxprox._base import check_choice, divided, inner, static
from jaxprox.losses import Point
from jaxprox.solvers._base import Solver, State
from jaxprox.solvers._problem import Objective, Problem
from jaxprox.solvers._search import Proposal, backtrack, halved, newton_length


class FrankWolfe(Solver):
    """Conditional gradients for `L1Ball` and `Simplex`: `x⁺ = x + γ (v − x)` for the best vertex.

    A step adds at most one non-zero. The active vertices are read off `x`, with the origin
    taking the weight that an l1 ball has to spare.

    Args:
        away: Step away from the worst active vertex where that is steeper. It makes convergence
            linear, and lets entries return to zero.

    >>> from jaxprox import losses, minimize, penalties
    >>> loss = losses.Squared([[1.0, 0.5]], [3.0])
    >>> minimize(loss, penalties.L1Ball(2.0), solver=FrankWolfe()).x.round(4).tolist()
    [2.0, 0.0]

    Reference: Yan, "Sublinear-Time Learning and Inference for High-Dimensional Models",
    Algorithm 6.
    """

    away: bool = static(default=True, kw_only=True)
    _default_max_steps: ClassVar[int] = 200_000
    _steps_per_check: ClassVar[int] = 10
    _patience: ClassVar[int] = 100

    def __post_init__(self) -> None:
        check_choice("away", self.away, True, False)

    def _init(self, problem: Problem, objective: Objective, point: Point) -> State:
        layout = objective.loss.layout
        real = not any(jnp.issubdtype(dtype, jnp.complexfloating) for dtype in layout.dtypes)
        polytope = real and problem.penalty._polytope() is not None
        self._needs(polytope, "an L1Ball or a Simplex of real entries", problem.penalty)
        return State.at(objective, point)

    def _step(self, problem: Problem, state: State) -> State:
        objective, point = Objective.of(problem, state.x), state.point
        polytope: Any = problem.penalty._polytope()
        x, gradient, slots = point.x, point.gradient, jnp.arange(point.x.size)
        size, ball = jnp.asarray(polytope[0], x.dtype), polytope[1]

        best = jnp.argmax(jnp.abs(gradient) if ball else -gradient)
        direction = jnp.where(slots == best, -size * jnp.sign(gradient) if ball else size, 0) - x
        longest, dropped = jnp.ones_like(size), jnp.zeros_like(x, bool)
        if self.away:
            vertex, others = _worst_vertex(x, gradient, size, ball)
            away = inner(gradient, x - vertex) < inner(gradient, direction)
            away &= (others > 0) & (others < 1)
            direction = jnp.where(away, x - vertex, direction)
            longest, dropped = (
                jnp.where(away, divided(1, others) - 1, longest),
                away & (vertex != 0),
            )

        derivative = inner(gradient, direction)
        first = jnp.minimum(newton_length(objective, point, direction, derivative), longest)

        def propose(trial: Array) -> Proposal:
            length = first * halved(trial, x)
            new = x + length * direction
            new = jnp.where(dropped & ((length == longest) | (new * x < 0)), 0, new)
            # Rounding would otherwise carry the sum away over many steps.
            total = jnp.abs(new).sum()
            new *= jnp.where((total > size) | ((total > 0) & (not ball)), divided(size, total), 1)
            return Proposal(new, objective.loss.products(new), length * derivative)

        outcome = backtrack(objective, point, state.blocked, propose)
        return state._replace(point=outcome.point, blocked=outcome.blocked)


def _worst_vertex(x: Array, gradient: Array, size: Array, ball: bool) -> tuple[Array, Array]:
    """The active vertex that lies highest along the gradient, and the weight of all the others."""
    heights = jnp.where(x == 0, -jnp.inf, gradient * jnp.sign(x))
    worst = jnp.arange(x.size) == jnp.argmax(heights)
    vertex = jnp.where(worst, size * jnp.sign(x), 0)
    others = 1 - jnp.abs(jnp.where(worst, x, 0)).sum() / size
    if not ball:
        return vertex, others
    used = jnp.abs(x).sum() / size
    origin = (heights.max() < 0) & (used < 1 - 64 * jnp.finfo(x.dtype).eps)
    return jnp.where(origin, 0, vertex), jnp.where(origin, used, others)
