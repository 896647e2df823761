"""The Hessian of a linear model on a working set, as a matrix."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array, lax

from jaxprox._checks import as_numbers, inspectable, require
from jaxprox._control import fori_loop, switch, while_loop
from jaxprox.linalg._column_cache import BLOCK
from jaxprox.linalg._kernel import by_platform, cut, kernel, matmul, paste, read
from jaxprox.linalg._order import Order
from jaxprox.linalg._select import count, positions, submatrix
from jaxprox.losses._flat import FlatLinearLoss
from jaxprox.penalties._face import Face
from jaxprox.penalties._separable import Separable
from jaxprox.quadratic._coordinates import Coordinates, coordinate_descent
from jaxprox.quadratic._exact import evaluated
from jaxprox.quadratic._model import Goal, Quadratic, positive
from jaxprox.quadratic._proximal import wide_sweeps

_KEEN = 0.2
_FACTOR_SIZES = (64, 128, 256, 512, 1024)  # a larger face is left to conjugate gradients


class Gram(Quadratic):
    """`H = X_Wᵀ D X_W`: the Hessian of a linear model on the columns `W`, formed once.

    `D` holds the samples' weighted second derivatives. An intercept centres the columns.

    Attributes:
        matrix: `H` in its leading `size` rows and columns. The cost of all work follows `size`.

    >>> from jaxprox.losses import Squared
    >>> loss = Squared([[1.0, 5.0, 2.0]], [1.0])
    >>> Gram.of(loss, [0.0, 0.0, 0.0], columns=[0, 2]).matrix.round(6).tolist()
    [[1.0, 2.0], [2.0, 4.0]]

    Reference: Friedman, Hastie and Tibshirani, "Regularization Paths for Generalized Linear
    Models via Coordinate Descent", §2.2.
    """

    matrix: Array
    size: Array
    _has_coordinates: ClassVar[bool] = True
    _max_pivots: ClassVar[int] = 8

    @staticmethod
    def of(loss: Any, x: Any, *, columns: Any = None) -> "Gram":
        """The Hessian of `loss` at `x`, on the given column numbers or on all."""
        flat, point = evaluated(loss, x, ())
        if not isinstance(flat, FlatLinearLoss) or flat.loss.y.ndim > 1:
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
        def whole(gram: Gram, v: Array) -> Array:
            return matmul(v, gram.matrix)

        if len(self.matrix) <= 2 * BLOCK:
            return whole(self, v)
        return by_platform(self, v, scalar=_combine_rows, wide=whole)

    def diagonal(self) -> Array:
        return positive(_diagonal(self.matrix))

    def _add_row(self, j: Array, scale: Array, vector: Array) -> Array:
        """`vector + scale · matrix[j]`, in blocks that vectorise."""
        capacity = len(self.matrix)
        # XLA updates a part of a vector in place, but would copy the whole of it on every visit.
        blocks = max(2, math.ceil(capacity / BLOCK))
        width = min(4 * math.ceil(capacity / blocks / 4), capacity)

        def add(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            first, vector = carry
            start = jnp.minimum(first, capacity - width)
            change = scale * cut(self.matrix, (j, start), (1, width))[0]
            if capacity % width:  # the last block overlaps the one before
                change = jnp.where(jnp.arange(width, dtype=jnp.int32) < first - start, 0, change)
            block = cut(vector, (start,), (width,)) + change
            vector = paste(vector, block, (start,))
            return first + width, vector

        stop = jnp.where(scale == 0, 0, self.size)
        return while_loop(lambda carry: carry[0] < stop, add, (jnp.int32(0), vector))[1]

    def _sweep(
        self, penalty: Separable, x: Array, slope: Array, goal: Goal, budget: Array
    ) -> tuple[Array, Array]:
        def scalar(gram: Gram, penalty: Separable, x: Array, slope: Array, *rest: Any) -> Any:
            # Most weak violators would enter only to leave again, at the cost of two rows each.
            violation = penalty.violation(slope)
            keen = (x != 0) | (violation > _KEEN * violation.max())
            return _gram_sweeps(gram, gram.diagonal(), keen, penalty, x, slope, *rest)

        return by_platform(self, penalty, x, slope, goal, budget, scalar=scalar, wide=wide_sweeps)

    def _descent_budget(self) -> Array:
        return 24 + self.size // 10  # about the time of a Newton step on the face

    def _solve(self, face: Face, rhs: Array, goal: Goal, ridge: Array) -> Array:
        capacity = len(self.matrix)
        sizes = sorted({min(size, capacity) for size in _FACTOR_SIZES})
        slots, number = positions(face.free), count(face.free)
        scale = lax.rsqrt(self.diagonal() + face.diagonal)

        def factorise(size: int) -> Array:
            used = jnp.arange(size, dtype=jnp.int32) < number
            chosen = jnp.where(used, slots[:size], 0)
            block = submatrix(self.matrix, chosen, number)
            if face.radial is not None and face.penalty.groups is not None:
                groups, radial = face.penalty.groups[chosen], face.radial[chosen]
                block -= jnp.where(groups[:, None] == groups[None], jnp.outer(radial, radial), 0)
            units = jnp.where(used, scale[chosen], 0)
            extra = jnp.where(used, face.diagonal[chosen] * units**2 + ridge, 1)
            block = units[:, None] * block * units[None] + jnp.diag(extra)
            factor = lax.linalg.cholesky(block.T, symmetrize_input=False)
            solution = units * jax.scipy.linalg.cho_solve((factor, True), units * rhs[chosen])
            return jnp.pad(solution, (0, capacity - size))

        ranks = jnp.cumsum(face.free, dtype=jnp.int32) - 1
        branches: list[Any] = [
            lambda size=size: jnp.where(face.free, factorise(size)[ranks], 0) for size in sizes
        ]
        if capacity > sizes[-1]:
            branches.append(lambda: Quadratic._solve(self, face, rhs, goal, ridge))
        return switch(count(number > jnp.array(sizes, jnp.int32)), branches)


def _diagonal(matrix: Array) -> Array:
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


@kernel
def _combine_rows(gram: Gram, v: Array) -> Array:
    def add(j: Array, total: Array) -> Array:
        return gram._add_row(j, read(v, j), total)

    return fori_loop(jnp.int32(0), gram.size, add, jnp.zeros_like(v))


@kernel
def _gram_sweeps(
    gram: Gram,
    diagonal: Array,
    keen: Array,
    penalty: Separable,
    x: Array,
    slope: Array,
    goal: Goal,
    budget: Array,
) -> tuple[Array, Array]:
    model = Coordinates(
        diagonal,
        Order(None, gram.size, seed=jnp.uint32(1)),
        slope=lambda j, current, slope: read(slope, j),
        move=gram._add_row,
        first_focus=keen,
    )
    return coordinate_descent(model, penalty, x, slope, goal, budget)[:2]
