"""The linear systems behind a solution's derivatives. Each answer is checked, or else NaN."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxprox._base import Iterate, cond, conjugate_gradients, count, inner, jacobian_product
from jaxprox.losses import FlatLoss
from jaxprox.penalties import Face
from jaxprox.quadratic import LocalHessian, Truncation, exact_hessian
from jaxprox.solvers._problem import Objective

# Relative residuals, as powers of the machine epsilon.
_AIM, _REQUIRED = 0.7, 0.4
_QUICK_STEPS = 200
_NOISE = 16  # the rounding error of a product with the Jacobian of a prox, in machine epsilons


def solve_on_face(objective: Objective, x: Array, rhs: Array) -> Array:
    """Solve with the objective's Hessian on the free coordinates, and the identity elsewhere."""
    loss, penalty, unit = objective.loss, objective.terms, _unit_of(rhs)
    face, point = Face.at(penalty, x), loss.at(x, loss.products(x))
    # The solvers' own models serve, so the cost follows the support.
    support, zero = penalty.support(x) | face.free, jnp.zeros_like(unit)
    b, aim = jnp.where(face.free, rhs / unit, 0), jnp.finfo(x.dtype).eps ** (2 * _AIM)
    part = LocalHessian.of(loss, point, True).subproblem(loss, point, penalty, support, zero)
    w = part.newton_step(face, b, Truncation(zero, _step_limit(count(face.free)), size=aim))
    residual = jnp.where(face.free, b - part.model.matvec(w) - face.hessian(w), 0)
    w = _checked(w, residual, b, part.model.diagonal() + face.diagonal)
    return jnp.where(face.free, unit * w, rhs)


def hessian_diagonal(loss: FlatLoss, x: Array) -> Array:
    return exact_hessian(loss, loss.at(x, loss.products(x))).diagonal()


def solve_fixed_point(
    transpose: bool, objective: Objective, x: Array, diagonal: Array, rhs: Array
) -> Array:
    """Solve `(I − J M) d = rhs`, or its transpose, for the Jacobians of a proximal gradient step.

    `J` is that of the prox and `M` that of the gradient step. Both are symmetric, so
    `d = rhs + J w` leads to the semidefinite system `J (I − M J) w = J M rhs`.
    """
    loss, length, unit = objective.loss, 1 / diagonal.max(), _unit_of(rhs)
    point = loss.evaluate(x)
    hessian = loss.hessian(point)
    J = jacobian_product(lambda v: objective.penalty.prox(v, length), x - length * point.gradient)

    def M(v: Array) -> Array:
        return v - length * hessian(v)

    def system(w: Array) -> Array:
        on_face = J(w)
        return J(w - on_face + length * hessian(on_face))

    def within(power: float, size: Array) -> Array:
        # Where `source` is normal to the face, `b` is rounding noise that no `w` can explain.
        noise = (_NOISE * jnp.finfo(x.dtype).eps) ** 2 * inner(source, source / diagonal)
        return _within(power, size, b, diagonal) | (size <= noise)

    def solves(power: float, w: Array) -> Array:
        residual = b - system(w)
        return within(power, inner(residual, residual / diagonal))

    def by_the_diagonal() -> Array:
        def finished(at: Iterate) -> Array:
            return within(_AIM, at.size) | (at.steps >= _step_limit(x.size))

        w = conjugate_gradients(system, b, diagonal, finished).x
        return jnp.where(solves(_REQUIRED, w), w, jnp.nan)

    source = rhs / unit if transpose else M(rhs / unit)
    b = J(source)
    quick = jnp.where(within(_AIM, inner(b, b / diagonal)), 0, _by_the_prox(J, M, source, b))
    w = cond(solves(_AIM, quick), lambda: quick, by_the_diagonal)
    return jnp.where(jnp.isnan(w).any(), jnp.nan, rhs + unit * (M(J(w)) if transpose else J(w)))


def _by_the_prox(
    J: Callable[[Array], Array], M: Callable[[Array], Array], source: Array, b: Array
) -> Array:
    """Try for `w` by solving `(J⁻¹ − M) J w = source` with the preconditioner `J`; `b = J source`.

    That does not square the condition of `J`, but takes no account of the columns' units. Each
    direction comes with its image under `J⁻¹`, as a second row.
    """

    def padded(v: Array) -> Array:
        return jnp.stack([v, jnp.zeros_like(v)])

    def finished(at: Iterate) -> Array:
        return (at.size <= aim) | (at.steps >= _QUICK_STEPS)

    aim = jnp.finfo(source.dtype).eps ** (2 * _AIM) * inner(b, b) / 16
    return conjugate_gradients(
        lambda pair: padded(pair[1] - M(pair[0])),
        padded(source),
        lambda residual: jnp.stack([J(residual[0]), residual[0]]),
        finished,
    ).x[1]


def _unit_of(rhs: Array) -> Array:
    """A size to divide by, so that squares neither overflow nor vanish."""
    largest = jnp.abs(rhs).max()
    return jnp.where(largest == 0, 1, largest)


def _within(power: float, size: Array, rhs: Array, diagonal: Array) -> Array:
    return size <= jnp.finfo(rhs.dtype).eps ** (2 * power) * inner(rhs, rhs / diagonal)


def _step_limit(unknowns: Array | int) -> Array:
    return 20 * jnp.minimum(jnp.int32(unknowns), 2500) + 100


def _checked(solution: Array, residual: Array, rhs: Array, diagonal: Array) -> Array:
    small = _within(_REQUIRED, inner(residual, residual / diagonal), rhs, diagonal)
    return jnp.where(small, solution, jnp.nan)
