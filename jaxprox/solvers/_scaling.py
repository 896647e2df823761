"""Diagonal matrices that bound the Hessian and the linear maps, from their products alone."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._base import Struct, fori_loop, random_probe, sums
from jaxprox.losses import Point
from jaxprox.solvers._problem import Objective
from jaxprox.solvers._search import on_grid
from jaxprox.solvers._splitting import FlatTerm

_PROBES, _POWER_STEPS = 12, 16
_NOISE_SPREAD = 256  # the ratio by which probing alone can make equal squared norms differ
_MARGIN = 1.1  # power iteration comes from below


class Scaling(Struct):
    """`Kᵀ diag(rows)⁻¹ K ≼ norm · diag(columns)`. Either diagonal may be one number.

    Reference: Pock and Chambolle, "Diagonal Preconditioning for First Order Primal-Dual Algorithms
    in Convex Optimization".
    """

    rows: Array
    columns: Array
    norm: Array

    @staticmethod
    def of(term: FlatTerm, by_column: bool) -> "Scaling":
        x, one = term.origin, jnp.ones_like(term.origin[0])
        z = jnp.zeros_like(term.map(x))
        if term.term.selects:
            copies = term.transposed(z + 1)
            return Scaling(one, copies if by_column else copies.max(), one)
        if term.term.bound is not None:
            return Scaling(one, one, term.term.bound * one)
        rows = one if term.separable is None else _row_squares(term.linear, x, z)
        columns = one
        if by_column:
            columns = _row_squares(lambda y: term.transposed(y * lax.rsqrt(rows)), z, x)

        def power_step(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            root = lax.rsqrt(columns)
            image = root * term.transposed(term.linear(root * carry[0]) / rows)
            before, after = sums(carry[0] ** 2, image**2)
            return image * lax.rsqrt(jnp.where(after > 0, after, 1)), jnp.sqrt(after / before)

        norm = fori_loop(0, _POWER_STEPS, power_step, (random_probe(x, 1), one))[1]
        norm = on_grid(jnp.where(norm > 0, _MARGIN * norm, 1) ** 4) ** 0.25
        return lax.stop_gradient(Scaling(rows, columns, norm))


def loss_diagonal(objective: Objective, point: Point) -> Array:
    """The relative curvature of the coordinates, on which `g` allows steps of their own."""
    loss, x = objective.loss, point.x
    if (linear := loss.linear) is not None:  # damped, since the start may lie where a loss is flat
        found = linear.hessian_diagonal(point, 1.0)
    if linear is None or found is None:
        found = _row_squares(loss.hessian(point, float(linear is not None)), x, x) ** 0.5
    found = lax.stop_gradient(found)
    return on_grid(jnp.where(found > 0, found / found.max(), 1))


def _row_squares(product: Callable[[Array], Array], operand: Array, result: Array) -> Array:
    """Hutchinson's estimate of each row's squared norm. Rows that may be alike get their mean."""

    def add(number: Array, squares: Array) -> Array:
        return squares + product(random_probe(operand, number + 1)) ** 2 / _PROBES

    squares = lax.stop_gradient(fori_loop(0, _PROBES, add, jnp.zeros_like(result)))
    used = squares > 0
    least, most = jnp.where(used, squares, jnp.inf).min(), squares.max()
    mean = jnp.where(most > 0, squares.sum() / used.sum(dtype=most.dtype), 1)
    return on_grid(jnp.where(used & (most > _NOISE_SPREAD * least), squares, mean))
