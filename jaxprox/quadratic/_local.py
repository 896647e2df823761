"""The cheapest exact Hessian for a problem, on a working set, and what is kept between steps."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxprox._control import cond
from jaxprox._lockstep import lockstep
from jaxprox._pytree import Struct
from jaxprox.linalg._column_cache import BLOCK, ColumnCache
from jaxprox.linalg._dense import DenseMatrix
from jaxprox.linalg._select import count
from jaxprox.linalg._sparse import SparseMatrix
from jaxprox.losses._flat import FlatLinearLoss, FlatLoss, Point
from jaxprox.losses._log_det import FlatLogDet
from jaxprox.penalties._flat import FlatPenalty
from jaxprox.penalties._separable import Separable
from jaxprox.quadratic._blocks import DenseBlocks
from jaxprox.quadratic._columns import SparseColumns
from jaxprox.quadratic._exact import ExactHessian
from jaxprox.quadratic._gram import Gram
from jaxprox.quadratic._kronecker import Kronecker
from jaxprox.quadratic._model import Quadratic
from jaxprox.quadratic._subproblem import Subproblem

# A Gram matrix pays if it costs fewer products than the iterations it spares.
_PRODUCTS_PER_STEP = 100
_MAX_WHOLE_GRAM = 1024
_CHEAPEST_SWEEP = 1e-3
_MIN_NEWCOMERS = 128
_SWEEPS_PER_STEP = 16


class Request(NamedTuple):
    """
    Attributes:
        wanted: The working set, which holds the support; None if the penalty is not separable.
        drift: The relative change of the sample weights up to which an old Gram matrix serves.
        solve: `(subproblem, rough) -> (x, easy)`, as `Subproblem.minimize`.
    """

    loss: FlatLoss
    point: Point
    penalty: Separable | FlatPenalty
    wanted: Array | None
    damping: Array
    drift: Array | float
    solve: Callable[[Subproblem, Array | bool], tuple[Array, Array]]

    def restricted_penalty(self) -> Separable | FlatPenalty:
        if self.wanted is None or not isinstance(self.penalty, Separable):
            return self.penalty
        return self.penalty.only(self.wanted)

    def solve_whole(self, model: Quadratic, penalty: Separable | FlatPenalty) -> Array:
        point, complete = self.point, penalty is self.penalty
        return self.solve(Subproblem(model, penalty, point.x, point.gradient, complete), False)[0]

    def weights(self, old: Array) -> tuple[Array, Array]:
        """The samples' curvature, and whether it has moved too far from `old`."""
        assert isinstance(self.loss, FlatLinearLoss)
        new = self.loss.weights(self.point, self.damping)
        return new, jnp.abs(new - old).sum() > self.drift * new.sum()


class LocalHessian(Struct):
    """Products with the whole Hessian, which suit any loss and keep nothing."""

    def step(self, request: Request) -> tuple[Array, Array | None, Self]:
        """The solution of the subproblem, the loss's products there, and what to keep."""
        loss, point = request.loss, request.point
        model = ExactHessian._at(loss, point, request.damping)
        x = request.solve_whole(model, request.restricted_penalty())
        return x, loss.products(x), self

    def sweep_cost(self) -> Array | float:
        """Below 1 where inner iterations are so cheap that a model is worth solving further."""
        return 1.0

    def min_newcomers(self, x: Array) -> Array | int:
        """How many coordinates a working set can gain at little cost beside that of a step."""
        return _MIN_NEWCOMERS

    def affordable(self, newcomers: Array, support: Array) -> Array:
        """As many of that number as can join a support of that size without a jump in the cost."""
        return newcomers


class _OnSparseColumns(LocalHessian):
    """`room` is how many columns like those of the last working set are cheap beside a pass."""

    room: Array

    def step(self, request: Request) -> tuple[Array, Array | None, Self]:
        loss, point = request.loss, request.point
        assert isinstance(loss, FlatLinearLoss) and isinstance(loss.loss.X, SparseMatrix)
        assert request.wanted is not None
        curvature = loss.loss._curvature(loss.predictions(point), request.damping)
        model = SparseColumns.of(loss.loss.X, curvature, request.wanted)
        x = request.solve_whole(model, request.restricted_penalty())
        costs = model.X._column_costs()
        number = jnp.maximum(model.size, 1).astype(costs.dtype)
        typical = jnp.where(request.wanted, costs, 0).sum() / number
        room = jnp.where(typical > 0, costs.sum() / (_SWEEPS_PER_STEP * typical), 0)
        kept = self._replace(room=room.astype(jnp.int32))
        return x, model.X._matvec_of(x, model.indices, model.size), kept

    def min_newcomers(self, x: Array) -> Array:
        return jnp.maximum(self.room, _MIN_NEWCOMERS)


class _OnKronecker(LocalHessian):
    def step(self, request: Request) -> tuple[Array, Array | None, Self]:
        loss, point = request.loss, request.point
        assert isinstance(loss, FlatLogDet) and request.wanted is not None
        model = Kronecker.of(point.x, loss.inverse(point), request.wanted)
        return request.solve_whole(model, request.restricted_penalty()), None, self

    def min_newcomers(self, x: Array) -> int:
        return max(x.size // 32, _MIN_NEWCOMERS)  # about one factorisation for a few sweeps


class _OnWholeGram(LocalHessian):
    gram: Array
    weights: Array

    def step(self, request: Request) -> tuple[Array, Array | None, Self]:
        loss, point = request.loss, request.point
        assert isinstance(loss, FlatLinearLoss)
        weights, stale = request.weights(self.weights)
        kept = cond(
            stale,
            lambda: self._replace(
                gram=loss.loss.X._gram(weights, loss.loss.fit_intercept), weights=weights
            ),
            lambda: self,
        )
        model = Gram(kept.gram, jnp.int32(point.x.size))
        x = request.solve_whole(model, request.penalty)
        return x, loss.products(x), kept

    def sweep_cost(self) -> float:
        return _CHEAPEST_SWEEP


class _OnCachedColumns(LocalHessian):
    cache: ColumnCache
    rough: Array

    def step(self, request: Request) -> tuple[Array, Array | None, Self]:
        loss, point, penalty, wanted = request[:4]
        assert isinstance(loss, FlatLinearLoss) and isinstance(loss.loss.X, DenseMatrix)
        assert isinstance(penalty, Separable) and wanted is not None
        X, fits = loss.loss.X, count(wanted) <= self.cache.capacity
        rough = self.rough & (request.damping == 0)
        weights, stale = request.weights(self.cache.weights)
        next_best = penalty.pull_ratio(point.gradient) if penalty.groups is None else None
        cache = self.cache.holding(X, wanted, point.x != 0, next_best, compact=stale)
        cache = cache.with_gram(weights, stale & fits, loss.loss.fit_intercept, rough)

        def on_gram() -> tuple[Array, Array | None, Array]:
            indices, used = cache.indices, cache.used
            centre, gradient = (jnp.where(used, a[indices], 0) for a in (point.x, point.gradient))
            model = Gram(cache.gram, cache.size)
            x, easy = request.solve(
                Subproblem(model, penalty.take(indices, used), centre, gradient), rough
            )
            # Entries beyond the range of float32 show as NaN; the next step is then exact.
            sound = jnp.isfinite(x).all()
            x = jnp.where(sound | ~rough, x, centre)
            targets = jnp.where(used, indices, point.x.size)
            return point.x.at[targets].set(x, mode="drop"), cache.matvec(x), rough & easy & sound

        def on_blocks() -> tuple[Array, Array | None, Array]:
            curvature = loss.loss._curvature(loss.predictions(point), request.damping)
            x = request.solve_whole(DenseBlocks.of(X, curvature), penalty)
            return x, loss.products(x), rough

        always_fits = cache.capacity >= point.x.size
        x, products, rough = on_gram() if always_fits else cond(fits, on_gram, on_blocks)
        return x, products, self._replace(cache=cache, rough=rough)

    def affordable(self, newcomers: Array, support: Array) -> Array:
        free = self.cache.capacity - support
        limited = (free >= _MIN_NEWCOMERS // 2) & (self.cache.capacity < self.cache.held.size)
        return jnp.where(limited, jnp.minimum(newcomers, free), newcomers)

    def sweep_cost(self) -> Array:
        share = self.cache.size.astype(self.cache.gram.dtype) ** 2 / self.cache.held.size
        return jnp.clip(30 * share / self.cache.weights.size, _CHEAPEST_SWEEP, 1)


def local_hessian(
    loss: FlatLoss, separable: bool, gram: bool | None = None, rough: bool = False
) -> LocalHessian:
    """Choose by shape and density. `gram` overrules the cost, where a Gram matrix is possible.

    `rough` allows a Gram matrix in float32 for as long as the subproblems stay easy.
    """
    if lockstep.value:  # whatever is kept would be kept for each member
        return LocalHessian()
    if isinstance(loss, FlatLogDet) and separable:
        return _OnKronecker()
    if not isinstance(loss, FlatLinearLoss) or loss.loss.y.ndim > 1:
        return LocalHessian()
    X = loss.loss.X
    n, p = X.shape
    if gram is not False:
        if separable and isinstance(X, DenseMatrix) and p > BLOCK:
            return _OnCachedColumns(
                ColumnCache.empty(X), jnp.bool_(rough and X.dtype != jnp.float32)
            )
        limit = float("inf") if gram else _PRODUCTS_PER_STEP
        if p <= min(_MAX_WHOLE_GRAM, max(2 * n, BLOCK)) and X._gram_cost() < limit:
            return _OnWholeGram(jnp.zeros((p, p), X.dtype), jnp.zeros(n, X.dtype))
    if separable and isinstance(X, SparseMatrix):
        return _OnSparseColumns(jnp.int32(0))
    return LocalHessian()


def uses_gram(hessian: LocalHessian) -> bool:
    return isinstance(hessian, _OnWholeGram | _OnCachedColumns)
