"""The Hessian of a linear model on a working set, as a matrix."""

from functools import partial
from typing import Any, ClassVar

import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array, lax

from jaxprox._base import matmul
from jaxprox._engine import call, kernel
from jaxprox.linalg import Design
from jaxprox.penalties import Face
from jaxprox.quadratic._model import Quadratic, positive
from jaxprox.quadratic._stopping import Goal, Truncation
from jaxprox.quadratic._subproblem import Subproblem

_MAX_COLUMNS = 1024
_MAX_PRODUCTS = 100  # a Gram matrix pays if it costs fewer than the iterations it spares
_CHEAP_SWEEPS = 1e-4  # beside forming it, so that its model is worth solving this much further


class Gram(Quadratic):
    """`H = X_Wᵀ D X_W`: the Hessian of a linear model on the columns `W`, formed once.

    `D` holds the samples' weighted second derivatives. An intercept centres the columns.

    Attributes:
        matrix: `H`, which has `size` rows and columns.

    >>> import jax.numpy as jnp
    >>> Gram(jnp.array([[1.0, 2.0], [2.0, 4.0]]), 2).matvec(jnp.ones(2)).tolist()
    [3.0, 6.0]

    Reference: Friedman, Hastie and Tibshirani, "Regularization Paths for Generalized Linear
    Models via Coordinate Descent", §2.2.
    """

    matrix: Array
    size: Array
    _max_pivots: ClassVar[int] = 8
    _block: ClassVar[int] = 8

    def matvec(self, v: Array) -> Array:
        return matmul(v, self.matrix)

    def diagonal(self) -> Array:
        return positive(jnp.diag(self.matrix))

    def _for_engine(self) -> dict[str, Any]:
        return {"X": self.matrix, "centred": False, "may_store": True}

    def _minimize(
        self, penalty: Any, centre: Array, gradient: Array, goal: Goal
    ) -> tuple[Array, None]:
        minimize = Subproblem.by_rounds if penalty.separable is None else _minimize
        goal = goal._replace(accuracy=_CHEAP_SWEEPS * goal.accuracy)
        return minimize(Subproblem(self, penalty, centre, gradient), goal), None

    def _newton_step(self, face: Face, rhs: Array, rule: Truncation) -> Array:
        return _newton_step(self, face, rhs, rule)

    def _solve(self, face: Face, rhs: Array, rule: Truncation) -> Array:
        return _solve(self, face, rhs, rule)


def has_cheap_gram(X: Design) -> bool:
    n, p = X.shape
    return p <= min(_MAX_COLUMNS, max(2 * n, 128)) and X.gram_cost() < _MAX_PRODUCTS


def _described(model: Any, penalty: Any, x: Array) -> dict[str, Any]:
    groups = {"groups": penalty.groups, "group_weight": penalty.group_weight}
    return {**model._for_engine(), **penalty.for_engine(), **groups, "x": x}


def minimize_on_engine(
    problem: Any, goal: Goal, chosen: Array | None = None
) -> tuple[Array, Array]:
    model = _described(problem.model, problem.penalty, problem.centre)
    found = call(
        "minimize_model", **model, **goal._asdict(), gradient=problem.gradient, chosen=chosen
    )
    return found["x"], found["products"]


def newton_step_on_engine(
    model: Any, face: Face, rhs: Array, rule: Truncation, exact: bool = False
) -> Array:
    model = _described(model, face.penalty, face.x)
    return call("newton_step", **model, **rule._asdict(), chosen=face.free, rhs=rhs, exact=exact)


@kernel(lambda problem, goal: minimize_on_engine(problem, goal)[0], exact=False)
def _minimize(problem: Subproblem, goal: Goal) -> Array:
    return problem.by_rounds(goal)


_newton_step = kernel(newton_step_on_engine, exact=False)(Quadratic._newton_step)


@kernel(partial(newton_step_on_engine, exact=True))
def _solve(gram: Gram, face: Face, rhs: Array, rule: Truncation) -> Array:
    """By Cholesky, with a unit diagonal that is all there is off the face."""
    eye = jnp.eye(len(rhs), dtype=rhs.dtype)
    matrix = gram.matrix + eye * face.diagonal[None]
    if face.radial is not None and (groups := face.penalty.groups) is not None:
        matrix -= jnp.where(groups[:, None] == groups[None], jnp.outer(face.radial, face.radial), 0)
    units = jnp.where(face.free, lax.rsqrt(gram.diagonal() + face.diagonal), 0)
    matrix = units[:, None] * matrix * units[None] + eye * jnp.where(face.free, rule.ridge, 1)[None]
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    return units * jax.scipy.linalg.cho_solve((factor, True), units * rhs)
