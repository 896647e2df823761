"""The Hessian `W ⊗ W` of a log determinant, on a working set of a triangle's entries."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox._control import cond, while_loop
from jaxprox.linalg._cg import Iterate, conjugate_gradients
from jaxprox.linalg._entries import Entries
from jaxprox.linalg._kernel import by_platform, inner, kernel, read, write
from jaxprox.linalg._order import Order
from jaxprox.linalg._triangle import (
    BAND,
    multiplicity,
    order_of,
    padded,
    row_start,
    rows_and_columns,
    unpack,
)
from jaxprox.penalties._face import Face
from jaxprox.penalties._separable import Separable
from jaxprox.quadratic._coordinates import coordinate_step, still_to_gain, sweep_softness
from jaxprox.quadratic._model import Goal, Quadratic
from jaxprox.quadratic._proximal import wide_sweeps

_COLLINEAR = 10  # a variance inflation factor


class Kronecker(Quadratic):
    """`D ↦ W D W` at `X = W⁻¹`. A coordinate step costs a few rows of its diagonal block.

    Reference: Hsieh, Sustik, Dhillon and Ravikumar, "Sparse Inverse Covariance Matrix Estimation
    Using Quadratic Approximation".
    """

    x: Array
    inverse: Array
    curvatures: Array
    entries: Entries
    _has_coordinates: ClassVar[bool] = True
    _max_pivots: ClassVar[int] = 8
    _zigzags: ClassVar[bool] = True

    @staticmethod
    def of(x: Array, inverse: Array, wanted: Array) -> "Kronecker":
        order = order_of(x)
        matrix, (rows, columns) = unpack(inverse, padded(order)), rows_and_columns(order)
        variances = jnp.diag(matrix)
        pairs = 2 * (variances[rows] * variances[columns] + inverse**2)
        return Kronecker(
            x, matrix, jnp.where(rows == columns, inverse**2, pairs), Entries.of(wanted)
        )

    def matvec(self, v: Array) -> Array:
        return multiplicity(order_of(v)).astype(v.dtype) * self.entries.sandwich(self.inverse, v)

    def diagonal(self) -> Array:
        return self.curvatures

    def _remaining(self, iterate: Iterate) -> Array:
        return iterate.size / 2  # a bound, given this preconditioner

    def _iterate(
        self, face: Face, rhs: Array, ridge: Array, finished: Callable[[Iterate], Array]
    ) -> Iterate:
        def system(v: Array) -> Array:
            return jnp.where(face.free, self.matvec(v) + face.hessian(v), 0)

        rhs = jnp.where(face.free, rhs, 0)
        return conjugate_gradients(system, rhs, self._preconditioner(face), finished)

    def _preconditioner(self, face: Face) -> Callable[[Array], Array]:
        """`X ⊗ X`: the inverse if every entry is free, and else a bound on it from above."""
        matrix, counts = unpack(self.x, len(self.inverse)), multiplicity(order_of(self.x))
        return lambda r: jnp.where(
            face.free, self.entries.sandwich(matrix, r / counts.astype(r.dtype)), 0
        )

    def _sweep(
        self, penalty: Separable, x: Array, slope: Array, goal: Goal, budget: Array
    ) -> tuple[Array, Array]:
        def scalar(model: Kronecker, *inputs: Any) -> tuple[Array, Array]:
            return _sweeps(model.entries, model.inverse, model.curvatures, *inputs)

        new, done = by_platform(
            self, penalty, x, slope, goal, budget, scalar=scalar, wide=wide_sweeps
        )

        def confirmed() -> Array:
            face, end_slope = Face.at(penalty, new), slope + self.matvec(new - x)
            residual = jnp.where(face.free, end_slope + face.gradient, 0)
            gained = -inner(slope + end_slope, new - x) / 2 - penalty.change(x, new)
            return goal.met(inner(residual, self._preconditioner(face)(residual)) / 2, gained)

        # Sweeps gain nothing along the directions in which nearly collinear variables leave room.
        diagonal = row_start(jnp.arange(1, order_of(x) + 1)) - 1
        inflation = jnp.max(self.x[diagonal] * jnp.diag(self.inverse)[: diagonal.size])
        return new, cond(done & (inflation > _COLLINEAR), confirmed, lambda: done)


class _Sweep(NamedTuple):
    """`product` is `D W` for the move `D` so far."""

    x: Array
    product: Array
    gain: Array
    band: Any = None


@kernel
def _sweeps(
    entries: Entries,
    W: Array,
    curvatures: Array,
    penalty: Separable,
    x: Array,
    slope: Array,
    goal: Goal,
    budget: Array,
) -> tuple[Array, Array]:
    """Bands of rows, their rows, and their entries are each visited in a shuffled order."""
    order = order_of(x)

    def shuffled(number: Array, seed: Array) -> Order:
        return Order(None, number, seed.astype(jnp.uint32) << 12)

    def sweep(carry: tuple[_Sweep, Array, Array, Array]) -> tuple[_Sweep, Array, Array, Array]:
        old, sweeps, total_gain, _ = carry
        softness = sweep_softness(sweeps, x.dtype)

        def visit(i: Array, position: Array, at: _Sweep) -> _Sweep:
            k, j = entries.at(i, position)
            current, share = read(old.x, k), jnp.where(i == j, 0.5, 1)
            pull = read(slope, k) + 2 * share * entries.dot(i, W, j, at.band)
            best, gain = coordinate_step(penalty, k, current, pull, softness * read(curvatures, k))
            change = share * (best - current)
            return _Sweep(
                write(at.x, k, best),
                entries.add(i, j, change, W, at.product),
                at.gain + gain,
                entries.add_to_band(i, j, change, W, at.band),
            )

        def visit_band(number: Array, at: _Sweep) -> _Sweep:
            first = number * BAND

            def visit_row(row: Array, at: _Sweep) -> _Sweep:
                i = first + row
                return shuffled(entries.count(i), i).loop(sweeps, partial(visit, i), at)

            at = at._replace(band=entries.columns(first, at.product))
            rows = shuffled(jnp.minimum(order - first, BAND), number)
            return rows.loop(sweeps, visit_row, at)._replace(band=None)

        bands = shuffled(jnp.int32((order - 1) // BAND + 1), jnp.int32(1))
        new = bands.loop(sweeps, visit_band, old._replace(gain=jnp.zeros_like(old.gain)))
        met = ~(new.gain > 0) | goal.met(still_to_gain(new.gain, old.gain), total_gain)
        return new, sweeps + 1, total_gain + new.gain / 2, met

    zero = jnp.zeros((), x.dtype)
    first = _Sweep(x, jnp.zeros_like(W), zero), jnp.int32(0), zero, jnp.bool_(False)
    last, _, _, done = while_loop(lambda at: ~at[3] & (at[1] < budget), sweep, first)
    return last.x, done
