"""The Hessian of a linear model on a working set of columns."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxprox._base import cond, count, static
from jaxprox._engine import kernel
from jaxprox.linalg import Design
from jaxprox.losses import Curvature
from jaxprox.penalties import Face, Separable
from jaxprox.quadratic._exact import ExactHessian
from jaxprox.quadratic._gram import Gram, has_cheap_gram, minimize_on_engine, newton_step_on_engine
from jaxprox.quadratic._model import Quadratic, positive
from jaxprox.quadratic._stopping import Goal, Truncation
from jaxprox.quadratic._subproblem import Subproblem

_FEW_ENTRIES = 2**23


class Columns(Quadratic):
    """`X_Wᵀ D X_W`, where the mask `wanted` is the working set `W`. Vectors span all columns.

    The engine reads only those columns. The JAX forms copy them into a smaller matrix.

    Attributes:
        may_store: Whether that copy and their Gram matrix may be made.
    """

    X: Design
    curvature: Curvature
    wanted: Array
    may_store: bool = static()

    @property
    def capacity(self) -> int:
        return self.X.capacity() if self.may_store else 0

    def matvec(self, v: Array) -> Array:
        change = self.X.matvec_of(v, self.wanted)
        return self.X.rmatvec_of(self.curvature.apply(change), self.wanted)

    def diagonal(self) -> Array:
        return _on_all(self.X, self.curvature, may_store=False).diagonal()

    def _for_engine(self) -> dict[str, Any]:
        weights, centred = self.curvature.weights, self.curvature.centred
        return {"X": self.X, "weights": weights, "centred": centred, "may_store": self.may_store}

    def _minimize(
        self, penalty: Any, centre: Array, gradient: Array, goal: Goal
    ) -> tuple[Array, Array]:
        return _minimize(Subproblem(self, penalty, centre, gradient), goal)

    def _newton_step(self, face: Face, rhs: Array, rule: Truncation) -> Array:
        return _newton_step(self, face, rhs, rule)

    def _solve(self, face: Face, rhs: Array, rule: Truncation) -> Array:
        return _solve(self, face, rhs, rule)


@kernel(lambda problem, goal: minimize_on_engine(problem, goal, problem.model.wanted), exact=False)
def _minimize(problem: Any, goal: Goal) -> tuple[Array, Array]:
    def solve(model: Quadratic, penalty: Separable, centre: Array, gradient: Array) -> Array:
        part = Subproblem(model, penalty, centre, gradient)
        # Products with all columns, where a copy is the rule, do not repay a second inner solver.
        overflow = problem.model.capacity and centre.size == problem.centre.size
        descends = overflow and isinstance(model, ExactHessian)
        return part.by_descent(goal) if descends else part.minimize(goal)[0]

    vectors = problem.centre, problem.gradient
    return _on_fewer_columns(solve, problem.model, problem.penalty, *vectors)


def _on_the_face(method: str, exact: bool) -> Any:
    def in_jax(columns: Columns, face: Face, rhs: Array, rule: Truncation) -> Array:
        def solve(model: Quadratic, penalty: Separable, x: Array, free: Array, rhs: Array) -> Array:
            return getattr(model, method)(Face.at(penalty, x)._replace(free=free), rhs, rule)

        return _on_fewer_columns(solve, columns, face.penalty, face.x, face.free, rhs)[0]

    return kernel(partial(newton_step_on_engine, exact=exact), exact=exact)(in_jax)


_newton_step, _solve = _on_the_face("_newton_step", False), _on_the_face("_solve", True)


def _on_fewer_columns(
    solve: Callable[..., Array], model: Columns, penalty: Separable, *vectors: Array
) -> tuple[Array, Array]:
    """`x = solve(model, penalty, *vectors)`, on a copy of the working set if it fits; and `X x`."""
    X, wanted, capacity = model.X, model.wanted, model.capacity

    def on_a_copy() -> tuple[Array, Array]:
        marks, columns = lax.top_k(wanted.astype(jnp.float32), capacity)
        part = X.take_columns(columns, used := marks > 0)
        taken = (jnp.where(used, v[columns], jnp.zeros((), v.dtype)) for v in vectors)
        x = solve(_on_all(part, model.curvature, True), penalty.take(columns, used), *taken)
        whole = jnp.zeros(wanted.size, x.dtype).at[columns].set(x, unique_indices=True)
        return whole, part.matvec(x)

    def on_all() -> tuple[Array, Array]:
        x = solve(_on_all(X, model.curvature, model.may_store), penalty, *vectors)
        return x, X.matvec(x)

    return cond(count(wanted) <= capacity, on_a_copy, on_all) if capacity else on_all()


def _on_all(X: Design, curvature: Curvature, may_store: bool) -> Quadratic:
    weights, centred = curvature.weights, curvature.centred
    if may_store and has_cheap_gram(X):
        return Gram(X.gram(weights, centred), jnp.int32(X.shape[1]))
    diagonal: Any = X.square_sums(weights, centred)
    kind = _OfFewEntries if X.csr().values.size <= _FEW_ENTRIES else ExactHessian
    return kind(Partial(_product, X, curvature), positive(diagonal))


class _OfFewEntries(ExactHessian):
    """On a GPU its product takes less time than a wait for the host."""

    _block: ClassVar[int] = 4


def _product(X: Design, curvature: Curvature, v: Array) -> Array:
    return X.rmatvec(curvature.apply(X.matvec(v)))
