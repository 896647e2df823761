"""Derivatives of a solution, from its optimality conditions and not from the solver's steps.

Reference: Bertrand and others, "Implicit Differentiation for Fast Hyperparameter Selection in
Non-Smooth Convex Learning".
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._base import Layout, PyTree, perturbed, vary, varying_axes
from jaxprox._driver import _native, _sensitivity
from jaxprox._driver._batching import Lockstep, batchable
from jaxprox._driver._solution import Solution, Status
from jaxprox._driver._task import Task
from jaxprox._engine import either
from jaxprox.penalties import Face
from jaxprox.solvers import Objective, Problem

_CLOSE_ENOUGH = 1e-4  # the relative gap up to which an unfinished solve still has derivatives


class _Means(NamedTuple):
    """How the linear system of a derivative may be solved."""

    suits_engine: bool
    together: Lockstep | None


def differentiable(task: Task, solution: Solution) -> Solution:
    """A solution of `stop_gradient(task)`, whose `x` and `value` now follow the task's problem."""
    together = task.lockstep()
    means = _Means(
        task.suits_engine, None if together is None else Lockstep(entries=together.entries)
    )
    x, value = _attach(
        means, task.problem, solution.x, solution.value, solution.gap, solution.status
    )
    return solution._replace(x=x, value=value)


def _is_trusted(objective: Objective, value: Array, gap: Array, status: Array) -> Array:
    scale = objective.loss.scale_of_value(value - objective.loss.constant())
    return (
        (status == Status.CONVERGED) | (status == Status.STALLED) | (gap <= _CLOSE_ENOUGH * scale)
    )


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(
    means: _Means, problem: Problem, x: PyTree, value: Array, gap: Array, status: Array
) -> tuple[PyTree, Array]:
    return x, value


@partial(_attach.defjvp, symbolic_zeros=True)
def _attach_jvp(means: _Means, primals: Any, tangents: Any) -> tuple[Any, Any]:
    problem, outcome = primals[0], primals[2:]
    x, value = _attach(means, *primals)  # so that derivatives of this rule see them move too
    layout = Layout.of(x)
    vector = layout.flatten(x)

    moving, change, restore = perturbed(problem, tangents[0])

    def objective_at(moving: dict[int, Array]) -> Objective:
        return Objective.of(restore(moving), x)

    def along(function: Callable[[Objective], Any]) -> Any:
        return jax.jvp(lambda moving: function(objective_at(moving)), (moving,), (change,))[1]

    objective = objective_at(moving)
    has_faces = objective.separable is not None and (problem.penalty._concavity() is None)
    if has_faces:
        solve = partial(_face_solver(means), *lax.stop_gradient((problem, x)))
        forced, d_x = _on_the_face(objective, vector, along, solve)
    else:
        forced, d_x = _as_fixed_point(objective, vector, along, means.together)

    def total(moving: dict[int, Array], vector: Array) -> Array:
        objective = objective_at(moving)
        return objective.loss.value(vector) + objective.penalty(vector)

    # The objective is stationary along the face, so its derivative needs no linear solve.
    d_value = jax.jvp(total, (moving, vector), (change, forced))[1]
    trusted = _is_trusted(lax.stop_gradient(objective), *lax.stop_gradient(outcome))
    spoil = jnp.where(trusted, 1, jnp.nan).astype(vector.dtype)
    return (x, value), (layout.unflatten(spoil * d_x), spoil * d_value)


Along = Callable[[Callable[[Objective], Any]], Any]


def _face_solver(means: _Means) -> Callable[[Problem, PyTree, Array], Array]:
    def in_jax(problem: Problem, x: PyTree, rhs: Array) -> Array:
        return _sensitivity.solve_on_face(Objective.of(problem, x), Layout.of(x).flatten(x), rhs)

    solve = batchable(in_jax, means.together)
    return either(_native.solve_on_face, solve, suits=means.suits_engine)


def _on_the_face(
    objective: Objective, x: Array, along: Along, solve: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """How the bounds carry `x`, and how `x` moves if the gradient on its face is to stay zero."""
    penalty = objective.terms
    free, below, above = Face.at(penalty, x).free, x <= penalty.lower, x >= penalty.upper

    def held(moved: Objective) -> Array:
        return jnp.where(below, moved.terms.lower, jnp.where(above, moved.terms.upper, x))

    def gradient(moved: Objective, x: Array) -> Array:
        return jnp.where(free, moved.loss.gradient(x) + Face.at(moved.terms, x).gradient, 0)

    def system(v: Array) -> Array:
        curved = jax.jvp(partial(gradient, objective), (x,), (jnp.where(free, v, 0),))[1]
        return jnp.where(free, curved, v)

    forced, rhs = along(lambda moved: (held(moved), gradient(moved, held(moved))))
    forced, rhs = vary((forced, rhs), varying_axes(x))
    return forced, forced - lax.custom_linear_solve(
        system, rhs, lambda _, b: solve(b), symmetric=True
    )


def _as_fixed_point(
    objective: Objective, x: Array, along: Along, together: Lockstep | None
) -> tuple[Array, Array]:
    """How a proximal gradient step from `x` moves, and how its fixed point `x` does."""
    fixed, at = lax.stop_gradient((objective, x))
    diagonal = batchable(_sensitivity.hessian_diagonal, together)(fixed.loss, at)
    diagonal = fixed.penalty.preconditioner(diagonal)
    if (concavity := fixed.penalty.penalty._concavity()) is not None:
        # A stationary point is a fixed point only of steps short enough to keep the prox convex.
        diagonal = jnp.maximum(diagonal, 2 * concavity.astype(x.dtype))
    length = 1 / diagonal.max()

    def step(moved: Objective, x: Array) -> Array:
        return moved.penalty.prox(x - length * moved.loss.gradient(x), length)

    def system(v: Array) -> Array:
        return v - jax.jvp(partial(step, objective), (x,), (v,))[1]

    def solver(transpose: bool) -> Callable[[Any, Array], Array]:
        solve = batchable(partial(_sensitivity.solve_fixed_point, transpose), together)
        return lambda _, b: solve(fixed, at, diagonal, b)

    forced = vary(along(lambda moved: step(moved, x)), varying_axes(x))
    return forced, lax.custom_linear_solve(system, forced, solver(False), solver(True))
