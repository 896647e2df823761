"""The Hessian of a linear model on a working set, as a matrix."""

from functools import partial
from typing import Any, ClassVar

import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array, lax

from jaxprox import _engine
from jaxprox._base import as_numbers, inspectable, matmul, require
from jaxprox._engine import kernel
from jaxprox.linalg import Design
from jaxprox.penalties import Face
from jaxprox.quadratic._exact import evaluated
from jaxprox.quadratic._model import Goal, Quadratic, Truncation, positive
from jaxprox.quadratic._subproblem import Subproblem

_MAX_COLUMNS = 1024
_MAX_PRODUCTS = 100  # a Gram matrix pays if it costs fewer than the iterations it spares
_CHEAP_SWEEPS = 1e-4  # beside forming it, so that its model is worth solving this much further


class Gram(Quadratic):
    """`H = X_Wᵀ D X_W`: the Hessian of a linear model on the columns `W`, formed once.

    `D` holds the samples' weighted second derivatives. An intercept centres the columns.

    Attributes:
        matrix: `H`, which has `size` rows and columns.

    >>> from jaxprox.losses import Squared
    >>> loss = Squared([[1.0, 5.0, 2.0]], [1.0])
    >>> Gram.of(loss, [0.0, 0.0, 0.0], columns=[0, 2]).matrix.round(6).tolist()
    [[1.0, 2.0], [2.0, 4.0]]

    Reference: Friedman, Hastie and Tibshirani, "Regularization Paths for Generalized Linear
    Models via Coordinate Descent", §2.2.
    """

    matrix: Array
    size: Array
    _max_pivots: ClassVar[int] = 8

    @staticmethod
    def of(loss: Any, x: Any, *, columns: Any = None) -> "Gram":
        """The Hessian of `loss` at `x`, on the given column numbers or on all."""
        flat, point = evaluated(loss, x, ())
        if flat.linear is None or flat.linear.num_targets > 1:
            raise TypeError("Gram needs a real linear model with one target. Use ExactHessian.")
        p = point.x.size
        columns = inspectable(as_numbers(range(p) if columns is None else columns, "columns"))[1]
        if columns.dtype.kind not in "iu" or columns.ndim != 1:
            raise TypeError("columns must be a vector of column numbers.")
        require((columns >= 0) & (columns < p), f"columns must lie between 0 and {p - 1}.")
        product, chosen = flat.hessian(point), jnp.asarray(columns)
        matrix = lax.map(lambda j: product(jnp.zeros_like(point.x).at[j].set(1))[chosen], chosen)
        return Gram(matrix, jnp.int32(len(matrix)))

    def matvec(self, v: Array) -> Array:
        return matmul(v, self.matrix)

    def diagonal(self) -> Array:
        return positive(jnp.diag(self.matrix))

    def _for_kernel(self) -> tuple[Any, ...]:
        return self.matrix, None, None, *self.matrix.shape, None, False, True

    def _minimize(self, problem: Subproblem, goal: Goal) -> tuple[Array, None]:
        goal = goal._replace(accuracy=_CHEAP_SWEEPS * goal.accuracy)
        separable = problem.penalty.separable is not None
        return _minimize(problem, goal) if separable else problem.by_rounds(goal), None

    def _newton_step(self, face: Face, rhs: Array, rule: Truncation) -> Array:
        return _newton_step(self, face, rhs, rule)

    def _solve(self, face: Face, rhs: Array, rule: Truncation) -> Array:
        return _solve(self, face, rhs, rule)


def has_cheap_gram(X: Design) -> bool:
    n, p = X.shape
    return p <= min(_MAX_COLUMNS, max(2 * n, 128)) and X.gram_cost() < _MAX_PRODUCTS


def minimize_on_engine(problem: Any, goal: Goal, wanted: Array | None, like: Any) -> Any:
    model, penalty = problem.model._for_kernel(), problem.penalty
    terms = penalty.terms, penalty.groups, penalty.group_weight, wanted
    return _engine.call(
        "minimize_model", like, model, terms, problem.centre, problem.gradient, goal
    )


def newton_step_on_engine(
    model: Any, face: Face, rhs: Array, rule: Truncation, variant: str = ""
) -> Array:
    terms = face.penalty.terms, face.penalty.groups, face.penalty.group_weight, face.free
    inputs = model._for_kernel(), terms, face.x, rhs, rule.for_kernel(rhs.dtype)
    return _engine.call("newton_step", rhs, inputs, variant=variant)


@kernel(lambda problem, goal: minimize_on_engine(problem, goal, None, problem.centre))
def _minimize(problem: Subproblem, goal: Goal) -> Array:
    return problem.by_rounds(goal)


_newton_step = kernel(newton_step_on_engine)(Quadratic._newton_step)


@kernel(partial(newton_step_on_engine, variant="exact"))
def _solve(gram: Gram, face: Face, rhs: Array, rule: Truncation) -> Array:
    """By Cholesky, with a unit diagonal that is all there is off the face."""
    matrix = gram.matrix + jnp.diag(face.diagonal)
    if face.radial is not None and (groups := face.penalty.groups) is not None:
        matrix -= jnp.where(groups[:, None] == groups[None], jnp.outer(face.radial, face.radial), 0)
    units = jnp.where(face.free, lax.rsqrt(gram.diagonal() + face.diagonal), 0)
    matrix = units[:, None] * matrix * units[None] + jnp.diag(jnp.where(face.free, rule.ridge, 1))
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    return units * jax.scipy.linalg.cho_solve((factor, True), units * rhs)
