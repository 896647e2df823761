"""FaRSA: Newton steps on the support, and gradient steps that free variables."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._control import cond
from jaxprox._pytree import PyTree, static
from jaxprox.linalg._cg import Iterate
from jaxprox.linalg._kernel import inner
from jaxprox.linalg._select import count, largest
from jaxprox.penalties._face import Face
from jaxprox.penalties._separable import Separable
from jaxprox.quadratic._local import LocalHessian, Request, local_hessian
from jaxprox.quadratic._subproblem import Subproblem
from jaxprox.solvers._base import Solver, State, compiled_start
from jaxprox.solvers._options import check_choice
from jaxprox.solvers._problem import Objective, Problem
from jaxprox.solvers._search import Proposal, backtrack, halved, next_damping

# The defaults of Chen's §5.1.1.
_SHARE_FREED = 0.8
_SHARE_CROSSING = 0.25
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
        return FaRSAState(
            point=point,
            blocked=jnp.bool_(False),
            layout=objective.loss.layout,
            hessian=local_hessian(objective.loss, True, self.gram),
            damping=jnp.zeros_like(point.value),
            radius=jnp.full_like(point.value, _MAX_RADIUS),
            last_beta=jnp.full_like(point.value, jnp.finfo(point.value.dtype).max),
            shrinking=jnp.bool_(False),
        )

    @jax.jit
    def step(self, problem: Problem, state: FaRSAState) -> FaRSAState:
        objective, point = Objective.of(problem, state.x), state.point
        penalty = objective.separable
        assert penalty is not None
        face = Face.at(penalty, point.x)
        proximal = penalty.prox(point.x - point.gradient, jnp.ones_like(point.value)) - point.x
        beta, phi = jnp.where(face.free, 0, proximal), jnp.where(face.free, proximal, 0)
        # Freeing at once what a projection has just removed zigzags where the Hessian is singular.
        reducing = (jnp.linalg.norm(beta) <= jnp.linalg.norm(phi)) | state.shrinking

        # A freeing step asks for no columns and no new weights, so it builds no Gram matrix.
        request = Request(
            loss=objective.loss,
            point=point,
            penalty=penalty,
            wanted=(penalty.support(point.x) | face.free) & reducing,
            damping=state.damping,
            drift=jnp.where(reducing, 0, jnp.inf),
            solve=lambda part, _: (
                cond(reducing, lambda: _newton_step(part, state), lambda: part.centre),
                reducing,
            ),
        )
        target, _, hessian = state.hessian.step(request)
        direction = jnp.where(reducing, target - point.x, _largest_part(penalty, beta))
        edge = jnp.where(reducing, face.reach(direction)[0].min(), jnp.inf)
        slope = jnp.where(
            reducing, inner(point.gradient + face.gradient, direction), -inner(direction, direction)
        )

        def propose(trial: Array) -> Proposal:
            # Halve the length, and try the face's edge on the way. Beyond it any decrease counts.
            length = halved(trial, edge)
            length = jnp.where((length < edge) & (trial > 0), jnp.minimum(2 * length, edge), length)
            length = jnp.where(edge > 1, halved(trial, edge), length)
            freed = jnp.clip(point.x + length * direction, penalty.lower, penalty.upper)
            x = jnp.where(reducing, face.advance(direction, length), freed)
            predicted = jnp.where(length > edge, 0, length * slope)
            return Proposal(x, objective.loss.products(x), predicted)

        outcome = backtrack(objective, point, state.blocked, propose)
        moved = jnp.linalg.norm(outcome.point.x - point.x)
        largest_radius = jnp.maximum(_MAX_RADIUS, 10 * jnp.linalg.norm(point.x))
        # Cuts that only kept variables from crossing zero say nothing about the curvature.
        within = outcome._replace(
            trials=jnp.where(halved(outcome.trials, edge) < edge / 16, outcome.trials, 1)
        )
        damping = next_damping(objective, point, within, state.damping)
        return state._replace(
            point=outcome.point,
            blocked=outcome.blocked,
            hessian=hessian,
            damping=jnp.where(reducing, damping, state.damping),
            radius=jnp.where(
                reducing, jnp.clip(10 * moved, _MIN_RADIUS, largest_radius), state.radius
            ),
            last_beta=jnp.linalg.norm(beta),
            shrinking=jnp.any(face.free & ~Face.at(penalty, outcome.point.x).free),
        )


def _largest_part(penalty: Separable, beta: Array) -> Array:
    sizes = penalty.group_norms(beta)
    number = jnp.ceil(_SHARE_FREED * count(sizes > 0).astype(float)).astype(jnp.int32)
    return jnp.where(largest(sizes, number), beta, 0)


def _newton_step(subproblem: Subproblem, state: FaRSAState) -> Array:
    """The end of a truncated Newton step on the face, under the rules (5.1a) to (5.1d)."""
    assert isinstance(subproblem.penalty, Separable)
    face = Face.at(subproblem.penalty, subproblem.centre)
    rhs = jnp.where(face.free, -(subproblem.gradient + face.gradient), 0)
    size, first = count(face.free), jnp.linalg.norm(rhs)
    eps = jnp.finfo(rhs.dtype).eps

    def finished(iterate: Iterate) -> Array:
        crossing = count(face.reach(iterate.x)[0] <= 1)
        residual = jnp.linalg.norm(iterate.residual)
        far = (crossing > 0) | (state.last_beta > _SMALL_BETA)
        return (
            (crossing.astype(float) >= _SHARE_CROSSING * size.astype(float))
            | (jnp.linalg.norm(iterate.x) >= state.radius)
            | (residual <= 0.1 * first * jnp.clip(first, eps**0.5, 1))
            | ((residual <= 0.1 * first) & far)
            | (iterate.steps >= 2 * size + 10)
        )

    return face.x + subproblem.model._iterate(face, rhs, 8 * eps, finished).x
