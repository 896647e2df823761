"""FaRSA: Newton steps on the support, and gradient steps that free variables."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._base import check_choice, count, inner, lockstep, static, sums, switch
from jaxprox.losses import Point
from jaxprox.penalties import Face, Separable
from jaxprox.prox import largest
from jaxprox.quadratic import LocalHessian, Truncation
from jaxprox.solvers._base import Solver, State
from jaxprox.solvers._problem import Objective, Problem
from jaxprox.solvers._search import Proposal, after_trial, halved, next_damping

# The defaults of Chen's §5.1.1.
_FRACTION_FREED = 0.8
_FRACTION_CROSSING = 0.25
_SMALL_BETA = 1e-6
_MIN_RADIUS, _MAX_RADIUS = 1e-3, 1e3


class FaRSAState(State):
    hessian: LocalHessian
    damping: Array
    radius: Array
    last_beta: Array
    shrinking: Array  # whether the last step took variables to zero
    direction: Array  # of the latest search
    reducing: Array  # whether that is a Newton step


class FaRSA(Solver):
    """The fast reduced-space algorithm, for separable penalties: l1, elastic net, groups, boxes.

    The unit proximal gradient step splits into `β`, on the zero variables or groups, and `φ`, on
    the others. If `‖β‖ > ‖φ‖`, the largest 80% of `β` are freed. Otherwise conjugate gradients
    give a Newton step on the support, and a projected search lets variables or groups reach zero.
    Each trial of that search is a step.

    Args:
        gram: Whether a linear model's Hessian is stored for the conjugate gradients, where it
            fits. By default it is if that costs less than the products it spares.

    >>> from jaxprox import losses, minimize, penalties
    >>> loss = losses.Squared([[1.0, 0.5]], [3.0])
    >>> minimize(loss, penalties.L1(1.0), solver=FaRSA()).x.round(4).tolist()
    [2.0, 0.0]

    Reference: Chen, "A Fast Reduced-Space Algorithmic Framework for Sparse Optimization",
    Algorithms 7 to 9.
    """

    gram: bool | None = static(default=None, kw_only=True)
    _default_max_steps: ClassVar[int] = 5_000
    _tries_once: ClassVar[bool] = True
    _lockstep_from: ClassVar[float | None] = 8

    def __post_init__(self) -> None:
        check_choice("gram", self.gram, None, True, False)

    @property
    def _steps_per_check(self) -> int:  # type: ignore[override]
        """A batch shares its waits, and so need not risk a costly step too many."""
        return 1 if lockstep.value else 3

    @property
    def _patience(self) -> int:  # type: ignore[override]
        return 12 // self._steps_per_check

    def _init(self, problem: Problem, objective: Objective, point: Point) -> FaRSAState:
        self._needs(objective.separable is not None, "a separable penalty", problem.penalty)
        return FaRSAState.at(
            objective,
            point,
            hessian=LocalHessian.of(objective.loss, point, True, self.gram, reduced=True),
            damping=jnp.zeros_like(point.value),
            radius=jnp.full_like(point.value, _MAX_RADIUS),
            last_beta=jnp.full_like(point.value, jnp.finfo(point.value.dtype).max),
            shrinking=jnp.bool_(False),
            direction=jnp.zeros_like(point.x),
            reducing=jnp.bool_(False),
        )

    def _step(self, problem: Problem, state: FaRSAState) -> FaRSAState:
        objective, point = Objective.of(problem, state.x), state.point
        face = Face.at(penalty := objective.terms, point.x)
        proximal = penalty.prox(point.x - point.gradient, jnp.ones_like(point.value)) - point.x
        beta, phi = jnp.where(face.free, 0, proximal), jnp.where(face.free, proximal, 0)
        norm_beta, norm_phi = map(jnp.sqrt, sums(beta * beta, phi * phi))
        # Freeing at once what a projection has just removed zigzags where the Hessian is singular.
        retrying, reducing = state.trials > 0, (norm_beta <= norm_phi) | state.shrinking
        reducing = jnp.where(retrying, state.reducing, reducing)
        directions = [
            lambda: _largest_part(penalty, beta),
            lambda: _newton_direction(objective, state, face),
            lambda: state.direction,
        ]
        direction = switch(jnp.where(retrying, 2, jnp.int32(reducing)), directions)
        proposal, trials = _projected_trial(objective, state, face, direction, reducing)
        new = after_trial(objective, state, proposal, recentre=True)

        x, ended = new.point.x, new.trials == 0
        removed = face.free & ~Face.at(penalty, x).free
        before, moved, num_removed = sums(point.x**2, (x - point.x) ** 2, removed.astype(x.dtype))
        radius = jnp.clip(10 * moved**0.5, _MIN_RADIUS, jnp.maximum(_MAX_RADIUS, 10 * before**0.5))
        damping = next_damping(objective, point, new.point, trials, state.damping)
        return new._replace(
            damping=jnp.where(ended & reducing, damping, state.damping),
            radius=lax.stop_gradient(jnp.where(ended & reducing, radius, state.radius)),
            last_beta=lax.stop_gradient(norm_beta),
            shrinking=num_removed > 0,
            direction=direction,
            reducing=reducing,
        )


def _largest_part(penalty: Separable, beta: Array) -> Array:
    sizes = penalty.group_norms(beta)
    number = jnp.ceil(_FRACTION_FREED * count(sizes > 0).astype(float)).astype(jnp.int32)
    return jnp.where(largest(sizes, number), beta, 0)


def _newton_direction(objective: Objective, state: FaRSAState, face: Face) -> Array:
    """A Newton step on the face, truncated by the rules (5.1a) to (5.1d)."""
    point, penalty, eps = state.point, objective.terms, jnp.finfo(face.x.dtype).eps
    support = penalty.support(point.x) | face.free
    model = state.hessian.subproblem(objective.loss, point, penalty, support, state.damping)
    rhs = jnp.where(face.free, -(point.gradient + face.gradient), 0)
    square, size = sums(rhs * rhs, face.free.astype(rhs.dtype))
    superlinear = 0.1 * jnp.clip(square**0.5, eps**0.5, 1)
    rule = Truncation(
        ridge=8 * eps,
        steps=2 * size.astype(jnp.int32) + 10,
        residual=jnp.where(state.last_beta > _SMALL_BETA, 0.1, superlinear),
        residual_if_crossing=0.1,
        crossings=_FRACTION_CROSSING * size,
        radius=state.radius,
    )
    return model.newton_step(face, rhs, rule)


def _projected_trial(
    objective: Objective, state: FaRSAState, face: Face, direction: Array, reducing: Array
) -> tuple[Proposal, Array]:
    """Halve the length, and try the face's edge on the way. Beyond it any decrease counts.

    Also returns the number of trials, as far as they show the Hessian to be too flat.
    """
    point, penalty, trial = state.point, objective.terms, state.trials
    edge = jnp.where(reducing, face.reach(direction)[0].min(), jnp.inf)
    derivative = inner(jnp.where(reducing, point.gradient + face.gradient, -direction), direction)
    half = halved(trial, edge)
    length = jnp.where((half < edge) & (edge <= 1) & (trial > 0), jnp.minimum(2 * half, edge), half)
    freed = jnp.clip(point.x + length * direction, penalty.lower, penalty.upper)
    x = jnp.where(reducing, face.advance(direction, length), freed)
    predicted = jnp.where(length > edge, 0, length * derivative)
    # Cuts that only kept variables from crossing zero say nothing about the curvature.
    trials = jnp.where(half < edge / 8, trial + 1, 1)
    return Proposal(x, objective.loss.products_on(x, x != 0), predicted), trials
