"""FaRSA: Newton steps on the support, and gradient steps that free variables."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._base import PyTree, check_choice, cond, count, inner, largest, static
from jaxprox.penalties import Face, Separable
from jaxprox.quadratic import LocalHessian, Truncation
from jaxprox.solvers._base import Solver, State, compiled_start
from jaxprox.solvers._problem import Objective, Problem
from jaxprox.solvers._search import Outcome, Proposal, backtrack, halved, next_damping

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


class FaRSA(Solver):
    """The fast reduced-space algorithm, for separable penalties: l1, elastic net, groups, boxes.

    The unit proximal gradient step splits into `β`, on the zero variables or groups, and `φ`, on
    the others. If `‖β‖ > ‖φ‖`, the largest 80% of `β` are freed. Otherwise conjugate gradients
    give a Newton step on the support, and a projected search lets variables or groups reach zero.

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
    _patience: ClassVar[int] = 12
    _lockstep_from: ClassVar[float | None] = 8

    def __post_init__(self) -> None:
        check_choice("gram", self.gram, None, True, False)

    @compiled_start
    def init(self, problem: Problem, x0: PyTree = None) -> FaRSAState:
        objective, point = Objective.start(problem, x0)
        self._needs(objective.separable is not None, "a separable penalty", problem.penalty)
        return FaRSAState.at(
            objective,
            point,
            hessian=LocalHessian.of(objective.loss, point, True, self.gram, reduced=True),
            damping=jnp.zeros_like(point.value),
            radius=jnp.full_like(point.value, _MAX_RADIUS),
            last_beta=jnp.full_like(point.value, jnp.finfo(point.value.dtype).max),
            shrinking=jnp.bool_(False),
        )

    @jax.jit
    def step(self, problem: Problem, state: FaRSAState) -> FaRSAState:
        objective, point = Objective.of(problem, state.x), state.point
        face = Face.at(penalty := objective.terms, point.x)
        proximal = penalty.prox(point.x - point.gradient, jnp.ones_like(point.value)) - point.x
        beta, phi = jnp.where(face.free, 0, proximal), jnp.where(face.free, proximal, 0)
        # Freeing at once what a projection has just removed zigzags where the Hessian is singular.
        reducing = (jnp.linalg.norm(beta) <= jnp.linalg.norm(phi)) | state.shrinking
        direction = cond(
            reducing,
            lambda: _newton_direction(objective, state, face),
            lambda: _largest_part(penalty, beta),
        )
        search = _projected_search(objective, state, face, direction, reducing)
        damping = next_damping(objective, point, search, state.damping)
        return state._replace(
            point=search.point,
            blocked=search.blocked,
            damping=jnp.where(reducing, damping, state.damping),
            radius=jnp.where(reducing, _next_radius(point.x, search.point.x), state.radius),
            last_beta=jnp.linalg.norm(beta),
            shrinking=jnp.any(face.free & ~Face.at(penalty, search.point.x).free),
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
    rhs, size = jnp.where(face.free, -(point.gradient + face.gradient), 0), count(face.free)
    superlinear = 0.1 * jnp.clip(jnp.linalg.norm(rhs), eps**0.5, 1)
    rule = Truncation(
        ridge=8 * eps,
        steps=2 * size + 10,
        residual=jnp.where(state.last_beta > _SMALL_BETA, 0.1, superlinear),
        residual_if_crossing=0.1,
        crossings=_FRACTION_CROSSING * size.astype(float),
        radius=state.radius,
    )
    return model.newton_step(face, rhs, rule)


def _projected_search(
    objective: Objective, state: FaRSAState, face: Face, direction: Array, reducing: Array
) -> Outcome:
    """Halve the length, and try the face's edge on the way. Beyond it any decrease counts."""
    point, penalty = state.point, objective.terms
    edge = jnp.where(reducing, face.reach(direction)[0].min(), jnp.inf)
    derivative = inner(jnp.where(reducing, point.gradient + face.gradient, -direction), direction)

    def propose(trial: Array) -> Proposal:
        length = halved(trial, edge)
        length = jnp.where((length < edge) & (trial > 0), jnp.minimum(2 * length, edge), length)
        length = jnp.where(edge > 1, halved(trial, edge), length)
        freed = jnp.clip(point.x + length * direction, penalty.lower, penalty.upper)
        x = jnp.where(reducing, face.advance(direction, length), freed)
        predicted = jnp.where(length > edge, 0, length * derivative)
        return Proposal(x, objective.loss.products_on(x, x != 0), predicted)

    search = backtrack(objective, point, state.blocked, propose)
    # Cuts that only kept variables from crossing zero say nothing about the curvature.
    within = halved(search.trials, edge) < edge / 16
    return search._replace(trials=jnp.where(within, search.trials, 1))


def _next_radius(old: Array, new: Array) -> Array:
    largest_radius = jnp.maximum(_MAX_RADIUS, 10 * jnp.linalg.norm(old))
    return jnp.clip(10 * jnp.linalg.norm(new - old), _MIN_RADIUS, largest_radius)
