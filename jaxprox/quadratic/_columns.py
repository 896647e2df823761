"""The Hessian of a linear model on a working set of sparse columns, never formed."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxprox.linalg._kernel import by_platform, kernel, read
from jaxprox.linalg._matrix import above_cancellation
from jaxprox.linalg._order import Order
from jaxprox.linalg._select import count, positions
from jaxprox.linalg._sparse import SparseMatrix
from jaxprox.losses._curvature import Curvature
from jaxprox.penalties._separable import Separable
from jaxprox.quadratic._coordinates import Coordinates, coordinate_descent
from jaxprox.quadratic._model import Goal, Quadratic, positive
from jaxprox.quadratic._proximal import wide_sweeps


class SparseColumns(Quadratic):
    """`X_Wᵀ D X_W`, where `W` is the first `size` of `indices`. Vectors span all columns.

    Attributes:
        means: The weighted column means if there is an intercept, else None.
    """

    X: SparseMatrix
    curvature: Curvature
    indices: Array
    size: Array
    square_sums: Array
    means: Array | None
    _has_coordinates: ClassVar[bool] = True

    @staticmethod
    def of(X: SparseMatrix, curvature: Curvature, wanted: Array) -> "SparseColumns":
        weights, indices, size = curvature.weights, positions(wanted), count(wanted)
        sums = X._rmatvec_of(weights, indices, size, power=2)
        if not curvature.centred:
            return SparseColumns(X, curvature, indices, size, positive(sums), None)
        means = X._rmatvec_of(weights, indices, size) / weights.sum()
        sums = above_cancellation(sums, weights.sum() * means**2)
        return SparseColumns(X, curvature, indices, size, positive(sums), means)

    def matvec(self, v: Array) -> Array:
        change = self.X._matvec_of(v, self.indices, self.size)
        return self.X._rmatvec_of(self.curvature.apply(change), self.indices, self.size)

    def diagonal(self) -> Array:
        return self.square_sums

    def _descent_budget(self) -> Array:
        return jnp.int32(30)

    def _sweep(
        self, penalty: Separable, x: Array, slope: Array, goal: Goal, budget: Array
    ) -> tuple[Array, Array]:
        total = self.curvature.weights.sum()
        return by_platform(
            self,
            penalty,
            x,
            slope,
            goal,
            budget,
            scalar=lambda *inputs: _column_sweeps(total, *inputs),
            wide=wide_sweeps,
        )


@kernel
def _column_sweeps(
    total_weight: Array,
    model: SparseColumns,
    penalty: Separable,
    x: Array,
    slope: Array,
    goal: Goal,
    budget: Array,
) -> tuple[Array, Array]:
    """The memory is the weighted change of the predictions, and its sum."""
    columns, weights, means = model.X._columns, model.curvature.weights, model.means

    def slope_at(j: Array, current: Array, memory: tuple[Array, Array]) -> Array:
        change, change_sum = memory
        centring = 0 if means is None else read(means, j) * change_sum
        return read(slope, j) + columns.dot(j, change) - centring

    def move(j: Array, step: Array, memory: tuple[Array, Array]) -> tuple[Array, Array]:
        change, change_sum = memory
        if means is not None:
            change_sum += step * read(means, j) * total_weight
        return columns.add(j, step, change, weights), change_sum

    order = Order(model.indices, model.size, seed=jnp.uint32(1))
    coordinates = Coordinates(model.square_sums, order, slope_at, move)
    memory = jnp.zeros_like(weights), jnp.zeros_like(total_weight)
    return coordinate_descent(coordinates, penalty, x, memory, goal, budget)[:2]
