"""Derivatives of a primal-dual solution, from the conditions in `Multipliers`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._base import Layout, minimal_residual, vary, varying_axes
from jaxprox.solvers._splitting import Multipliers, Splitting

Function = Callable[..., Any]

# Relative residuals, as powers of the machine epsilon.
_AIM, _REQUIRED = 0.7, 0.3
_MAX_STEPS = 50_000


def at_saddle(
    split: Splitting, x: Array, at: Multipliers, along: Function
) -> tuple[Array, Multipliers, Array]:
    """How `x`, the multipliers and the value move, if each prox stays at its fixed point.

    `along(function, *pairs)` is the tangent of `function(splitting, *arrays)`.
    """

    def proxes(moved: Splitting) -> list[Array]:
        places = moved.places(x, at)
        return [prox(point + slope / weight, 1 / weight) for prox, point, slope, weight in places]

    def implied(moved: Splitting, x: Array, y: tuple[Array, ...]) -> tuple[Array, Any]:
        """What `u` and `z` are at a solution."""
        return -moved.transposed(y, moved.objective.loss.gradient(x)), moved.maps(x)

    def lagrangian(moved: Splitting, x: Array, zs: list[Array]) -> Array:
        value = moved.objective.loss.value(x) + moved.objective.penalty(x)
        for term, y, z in zip(moved.terms, at.y, zs, strict=True):
            value += term.penalty(z) + jnp.sum(y * (term.map(x) - z))
        return value

    # First the proxes move at fixed arguments. The arguments then have to restore the conditions.
    forced_x, *forced_z = vary(along(proxes), varying_axes(x))
    forced_y = tuple(-sigma * z for sigma, z in zip(at.dual_steps, forced_z, strict=True))
    d_u, d_z = along(implied, (x, forced_x), (at.y, forced_y))
    faces, layout = split.faces(x, at), Layout.of((x, *at.y))
    errors = d_u + at.metric * forced_x, *map(jnp.subtract, forced_z, d_z)
    rhs = layout.flatten(_responses(faces, at, errors))

    def solve(system: Function, b: Array) -> Array:
        weights = jax.tree.map(
            lambda w, like: w + 0 * like, (at.metric, *at.dual_steps), (x, *at.y)
        )
        return _solved(system, b, lax.stop_gradient(layout.flatten(weights)))

    system = partial(_system, split, faces, x, at, layout)
    moves = lax.custom_linear_solve(system, rhs, solve, symmetric=True)
    moved_x, *moved_y = _responses(faces, at, layout.unflatten(moves))
    d_x, d_y = forced_x + moved_x, tuple(map(jnp.add, forced_y, moved_y))
    d_u, d_z = along(implied, (x, d_x), (at.y, d_y))
    change = jax.tree.map(jnp.zeros_like, at)._replace(u=d_u, y=d_y, z=d_z)
    return d_x, change, along(lagrangian, (x, forced_x), (list(at.z), forced_z))


def _responses(faces: list[Function], at: Multipliers, moves: Any) -> tuple[Array, ...]:
    """The moves of `x` and each `y_i`, for such moves of the arguments of the proxes."""
    duals = zip(faces[1:], at.dual_steps, moves[1:], strict=True)
    return faces[0](moves[0]), *(sigma * (w - face(w)) for face, sigma, w in duals)


def _system(
    split: Splitting, faces: list[Function], x: Array, at: Multipliers, layout: Layout, v: Array
) -> Array:
    """The linearised conditions. Multiplied by the responses, they are symmetric."""
    moves = layout.unflatten(v)
    d_x, *d_y = _responses(faces, at, moves)
    curved = jax.jvp(split.objective.loss.gradient, (x,), (d_x,))[1]
    primal = split.transposed(d_y, curved) + at.metric * (moves[0] - d_x)
    duals = zip(split.terms, faces[1:], moves[1:], strict=True)
    errors = primal, *(term.linear(d_x) - face(w) for term, face, w in duals)
    return layout.flatten(_responses(faces, at, errors))


def _solved(system: Function, rhs: Array, diagonal: Array) -> Array:
    """By MINRES, since the system is indefinite, and singular where the `y_i` are not unique."""
    root, eps = lax.rsqrt(diagonal), jnp.finfo(rhs.dtype).eps
    largest = jnp.abs(root * rhs).max()
    b = root * rhs / (unit := jnp.where(largest > 0, largest, 1))
    size = jnp.linalg.norm(b)

    def finished(_: Array, residual: Array, steps: Array) -> Array:
        return ~(residual > eps**_AIM * size) | (steps >= _MAX_STEPS)

    found = root * minimal_residual(lambda v: root * system(root * v), b, finished, 8 * eps**0.6)[0]
    error = jnp.linalg.norm(b - root * system(found))
    return jnp.where(error <= eps**_REQUIRED * size, unit * found, jnp.nan)
