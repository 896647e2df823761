"""OWL-QN: L-BFGS within orthants."""

import jax.numpy as jnp

from jaxprox._base import check_count, inner, static
from jaxprox.losses import Point
from jaxprox.penalties import Orthant
from jaxprox.quadratic import CompactLBFGS, LowRank
from jaxprox.solvers._base import Solver, State
from jaxprox.solvers._problem import Objective, Problem
from jaxprox.solvers._search import first_curvature, projected_search


class OWLQNState(State):
    hessian: CompactLBFGS


class OWLQN(Solver):
    """Orthant-wise L-BFGS, for entrywise penalties: `x⁺ = project(x − α B⁻¹ g)`.

    `g` is the subgradient of least norm, and the projection is on the orthant that it points
    into. `B` and its pairs cover only the coordinates that can move. Without a penalty this is
    L-BFGS.

    Args:
        memory: The number of L-BFGS pairs.

    >>> from jaxprox import losses, minimize, penalties
    >>> loss = losses.Squared([[1.0, 0.5]], [3.0])
    >>> minimize(loss, penalties.L1(1.0), solver=OWLQN()).x.round(2).tolist()
    [2.0, 0.0]

    Reference: Chen, "A Fast Reduced-Space Algorithmic Framework for Sparse Optimization", §3.2.1.
    """

    memory: int = static(default=10, kw_only=True)

    def __post_init__(self) -> None:
        check_count("memory", self.memory)

    def _init(self, problem: Problem, objective: Objective, point: Point) -> OWLQNState:
        self._needs_entrywise(problem, objective)
        scale = first_curvature(objective, point)
        hessian = CompactLBFGS.identity(point.x.size, self.memory, scale=scale, dtype=scale.dtype)
        return OWLQNState.at(objective, point, hessian=hessian)

    def _step(self, problem: Problem, state: OWLQNState) -> OWLQNState:
        objective, point = Objective.of(problem, state.x), state.point
        penalty = objective.terms
        orthant, model = Orthant.at(penalty, point.x, point.gradient), LowRank.of(state.hessian)
        direction = model.solve_free(orthant.free, penalty.l2, -orthant.pseudo_gradient)
        # Rounding can leave the model indefinite.
        plain = -orthant.pseudo_gradient / (model.scale + penalty.l2)
        direction = jnp.where(inner(orthant.pseudo_gradient, direction) < 0, direction, plain)
        outcome = projected_search(objective, point, state.blocked, orthant, direction)
        new = outcome.point
        change = jnp.where(orthant.free, new.gradient - point.gradient, 0)
        return state._replace(
            point=new,
            blocked=outcome.blocked,
            hessian=state.hessian.update(new.x - point.x, change),
        )
