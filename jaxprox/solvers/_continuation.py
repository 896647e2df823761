"""Continuation: any solver, led to the wanted strength through stronger ones."""

from dataclasses import KW_ONLY
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxprox._base import Flag, as_constant, cond, inspectable, require
from jaxprox.losses import Point
from jaxprox.penalties import Scaled
from jaxprox.solvers._base import Solver, State
from jaxprox.solvers._problem import Objective, Problem
from jaxprox.solvers._sparsa import SpaRSA

_STAGE_ACCURACY, _MAX_STAGE_STEPS = 0.2, 50


class ContinuationState(State):
    inner: State
    multiple: Array  # of the wanted penalty
    stage_steps: Array

    def aiming_at(self, tol: Array) -> Self:
        return self._replace(inner=self.inner.aiming_at(tol))


class Continuation(Solver):
    """Steps of `solver` at strengths `τ⁺ = max(factor · τ, strength)`, which keep `x` sparse.

    `τ` starts from the dual norm of the gradient at `x0`. It moves on once that norm is within
    20% of it, or after 50 steps. Statuses and the gap are always those of the wanted strength.

    Args:
        solver: One of `jaxprox.solvers`; `SpaRSA()` by default.
        factor: Between 0 and 1.

    >>> from jaxprox import losses, minimize, penalties
    >>> loss = losses.Squared([[1.0, 0.5]], [3.0])
    >>> minimize(loss, penalties.L1(0.01), solver=Continuation()).x.round(2).tolist()
    [2.99, 0.0]

    Reference: Wright, "Optimization Algorithms in Machine Learning", part III.
    """

    solver: Solver = SpaRSA()
    _: KW_ONLY
    factor: ArrayLike = 0.4
    _defers_intercept: ClassVar[bool] = False
    _is_smooth_at_rest: ClassVar[bool] = True  # its `solver` sees to that

    def __post_init__(self) -> None:
        if not isinstance(self.solver, Solver):
            raise TypeError(f"solver must be an instance such as SpaRSA(), not {self.solver!r}.")
        self._set(factor=as_constant(self.factor, "factor"))
        self._valid()

    def _init(self, problem: Problem, objective: Objective, point: Point) -> ContinuationState:
        suitable = problem.penalty._has_lambda_max and problem.penalty._concavity() is None
        self._needs(suitable, "a convex penalty that vanishes at some strength", problem.penalty)
        inner = self.solver.init(problem, objective.loss.layout.unflatten(point.x))
        self._needs(isinstance(inner, State), "one of jaxprox.solvers", self.solver)
        inner = inner._replace(fingerprint=None)  # the outer state follows the data
        needed = _lambda_max(objective, inner.point, jnp.ones_like(inner.point.value))
        return ContinuationState(
            point=inner.point,
            blocked=inner.blocked,
            trials=inner.trials,
            layout=inner.layout,
            inner=inner,
            multiple=self._weaker(jnp.where(jnp.isfinite(needed), needed, 1)),
            stage_steps=jnp.int32(0),
        )

    def _step(self, problem: Problem, state: ContinuationState) -> ContinuationState:
        multiple, steps = state.multiple, state.stage_steps + 1
        stronger = problem._replace(penalty=Scaled(problem.penalty, multiple))
        inner = self.solver._inner_step(stronger, state.inner)

        def solved() -> Array:
            needed = _lambda_max(Objective.of(problem, inner.x), inner.point, multiple)
            return (needed <= (1 + _STAGE_ACCURACY) * multiple) | (steps >= _MAX_STAGE_STEPS)

        onward = cond(multiple > 1, solved, lambda: jnp.bool_(False))
        return state._replace(
            point=inner.point,
            blocked=inner.blocked,
            trials=inner.trials,
            inner=inner,
            multiple=jnp.where(onward, self._weaker(multiple), multiple),
            stage_steps=jnp.where(onward, 0, steps),
        )

    def _weaker(self, multiple: Array) -> Array:
        return jnp.maximum(jnp.asarray(self.factor, multiple.dtype) * multiple, 1)

    def _valid(self) -> Flag:
        factor = inspectable(self.factor)[1]
        between = require((factor > 0) & (factor < 1), "factor must lie between 0 and 1.")
        return between & self.solver._valid()

    @property
    def _default_max_steps(self) -> int:  # type: ignore[override]
        return self.solver._default_max_steps

    @property
    def _steps_per_check(self) -> int:  # type: ignore[override]
        return self.solver._steps_per_check

    @property
    def _patience(self) -> int:  # type: ignore[override]
        return self.solver._patience + _MAX_STAGE_STEPS // self.solver._steps_per_check


def _lambda_max(objective: Objective, point: Point, multiple: Array) -> Array:
    """The multiple of the penalty that would just hold the gradient at `point`."""
    gradient = objective.completed(point).gradient
    if objective.separable is not None:
        gradient += multiple * objective.separable.l2 * point.x
    needed = objective.penalty.penalty._lambda_max(objective.loss.layout.unflatten(-gradient))
    return needed.astype(multiple.dtype)
