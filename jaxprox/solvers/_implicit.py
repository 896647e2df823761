"""Derivatives of a solution, from its optimality conditions and not from the solver's steps.

Reference: Bertrand and others, "Implicit Differentiation for Fast Hyperparameter Selection in
Non-Smooth Convex Learning".
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._base import Layout, PyTree, cond, perturbed, vary, varying_axes
from jaxprox.losses import twice_differentiable
from jaxprox.penalties import Face
from jaxprox.solvers import _sensitivity
from jaxprox.solvers._problem import Objective, Problem
from jaxprox.solvers._saddle import at_saddle
from jaxprox.solvers._splitting import Multipliers, Splitting

Function = Callable[..., Any]


@dataclass(frozen=True)
class Sensitivity:
    """How the linear system of a derivative is solved. The driver knows faster ways.

    Attributes:
        inexact: Whether `x` may be far from the optimum, where the system can be singular. The
            derivative is then that of one gradient step, as in Fung and others, "JFB:
            Jacobian-Free Backpropagation for Implicit Networks".
    """

    inexact: bool = True

    def batchable(self, solve: Function) -> Function:
        return solve

    def face_solver(self, in_jax: Function) -> Function:
        return self.batchable(in_jax)

    def is_trusted(self, objective: Objective, value: Array, *outcome: Array) -> Array:
        return jnp.bool_(True)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def at_optimum(
    means: Sensitivity, problem: Problem, x: PyTree, multipliers: Any, value: Array, *outcome: Array
) -> tuple[PyTree, Any, Array]:
    """`x`, any multipliers and `value`, which now follow `problem` as an optimum's would."""
    return x, multipliers, value


@partial(at_optimum.defjvp, symbolic_zeros=True)
def _at_optimum_jvp(means: Sensitivity, primals: Any, tangents: Any) -> tuple[Any, Any]:
    problem, outcome = primals[0], primals[3:]
    x, at, value = at_optimum(means, *primals)  # so that derivatives of this rule see them move too
    layout = Layout.of(x)
    vector = layout.flatten(x)

    kind = twice_differentiable(*lax.stop_gradient((Objective.of(problem, x).loss, vector)))
    moving, change, restore = perturbed(problem, tangents[0])

    def objective_at(moving: dict[int, Array]) -> Objective:
        objective = Objective.of(restore(moving), x)
        return objective._replace(loss=kind(objective.loss.loss, layout))

    def along(function: Function, *pairs: tuple[Any, Any], of: Function = objective_at) -> Any:
        """The tangent of `function(objective, *arrays)`, for `pairs` of an array and its own."""
        arrays, changes = zip((moving, change), *pairs, strict=True)
        return jax.jvp(lambda at, *rest: function(of(at), *rest), arrays, changes)[1]

    def splitting_at(moving: dict[int, Array]) -> Splitting:
        return Splitting.of(restore(moving), x)._replace(objective=objective_at(moving))

    objective, d_at = objective_at(moving), None
    if at is not None:
        d_x, d_at, d_value = at_saddle(
            splitting_at(moving), vector, at, partial(along, of=splitting_at)
        )
    elif objective.separable is not None and problem.penalty._concavity() is None:
        solve = partial(_solve_on_face, means, *lax.stop_gradient((problem, x)))
        d_x, d_value = _on_the_face(objective, vector, along, solve)
    else:
        d_x, d_value = _as_fixed_point(objective, vector, along, means)
    trusted = means.is_trusted(lax.stop_gradient(objective), *lax.stop_gradient(outcome))
    if not problem.penalty._is_valued:  # the formulas hold only for a true prox
        trusted &= _holds_at_another_step(*lax.stop_gradient((problem, x, at)))
    spoil = jnp.where(trusted, 1, jnp.nan).astype(vector.dtype)
    return (x, at, value), (layout.unflatten(spoil * d_x), d_at, spoil * d_value)


def _holds_at_another_step(problem: Problem, tree: PyTree, at: Multipliers | None) -> Array:
    """Whether each prox keeps its fixed point at two other steps, as no mere denoiser's does."""
    split, x = Splitting.of(problem, tree), Layout.of(tree).flatten(tree)
    if at is None:
        metric = _sensitivity.hessian_diagonal(split.objective.loss, x).max()
        at = Multipliers(-split.objective.loss.gradient(x), (), (), metric, ())
    holds, slack = jnp.bool_(True), jnp.finfo(x.dtype).eps ** 0.25
    for prox, point, slope, weight in split.places(x, at):
        for step in (0.3 / weight, 3 / weight):
            error = prox(point + step * slope, step) - point
            holds &= (
                jnp.abs(error).max()
                <= slack * (jnp.abs(step * slope) + slack * jnp.abs(point)).max()
            )
    return holds


def _total(objective: Objective, x: Array) -> Array:
    """It is stationary along the face, so its derivative needs no linear solve."""
    return objective.loss.value(x) + objective.penalty(x)


def _solve_on_face(means: Sensitivity, problem: Problem, x: PyTree, rhs: Array) -> Array:
    def in_jax(problem: Problem, x: PyTree, rhs: Array) -> Array:
        return _sensitivity.solve_on_face(Objective.of(problem, x), Layout.of(x).flatten(x), rhs)

    def by_the_diagonal() -> Array:
        objective, vector = Objective.of(problem, x), Layout.of(x).flatten(x)
        face = Face.at(objective.terms, vector)
        diagonal = _sensitivity.hessian_diagonal(objective.loss, vector) + face.diagonal
        return jnp.where(face.free, rhs / diagonal, rhs)

    found = means.face_solver(in_jax)(problem, x, rhs)
    return cond(jnp.isnan(found).any(), by_the_diagonal, lambda: found) if means.inexact else found


def _on_the_face(
    objective: Objective, x: Array, along: Function, solve: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """How `x` and the value move, if the gradient on the face is to stay zero."""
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
    d_x = forced - lax.custom_linear_solve(system, rhs, lambda _, b: solve(b), symmetric=True)
    return d_x, along(lambda moved: _total(moved, held(moved)))


def _as_fixed_point(
    objective: Objective, x: Array, along: Function, means: Sensitivity
) -> tuple[Array, Array]:
    """How `x` and the value move, if `x` stays the fixed point of a proximal gradient step."""
    fixed, at = lax.stop_gradient((objective, x))
    diagonal = means.batchable(_sensitivity.hessian_diagonal)(fixed.loss, at)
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
        def solve(_: Any, b: Array) -> Array:
            exact = means.batchable(partial(_sensitivity.solve_fixed_point, transpose))
            found = exact(fixed, at, diagonal, b)
            return jnp.where(jnp.isnan(found), b, found) if means.inexact else found

        return solve

    forced = vary(along(lambda moved: step(moved, x)), varying_axes(x))
    d_x = lax.custom_linear_solve(system, forced, solver(False), solver(True))
    return d_x, along(_total, (x, forced))
