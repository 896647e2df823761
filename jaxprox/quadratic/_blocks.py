"""The Hessian of a linear model on more dense columns than a Gram matrix can hold."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._control import cond, while_loop
from jaxprox.linalg._column_cache import BLOCK
from jaxprox.linalg._dense import DenseMatrix
from jaxprox.linalg._kernel import inner, matmul, plus, read, write
from jaxprox.losses._curvature import Curvature
from jaxprox.penalties._separable import Separable
from jaxprox.quadratic._coordinates import still_to_gain, sweep_softness
from jaxprox.quadratic._gram import Gram
from jaxprox.quadratic._model import Goal, Quadratic, positive
from jaxprox.quadratic._proximal import proximal_descent
from jaxprox.quadratic._subproblem import Subproblem

_BLOCK_ACCURACY, _BLOCK_BUDGET = 1e-2, 3


class _Progress(NamedTuple):
    """`change` is that of the weighted predictions, and `tiles` holds each block's correlations."""

    x: Array
    change: Array
    tiles: Array
    block: Array
    start: Array
    sweeps: Array
    gain: Array
    last_gain: Array
    total_gain: Array
    done: Array


class DenseBlocks(Quadratic):
    """`Xᵀ D X`, minimised over one block of neighbouring columns at a time, with no copy of `X`.

    Blocks are read in float32 and scaled to unit norm. That rounds the curvature, not the slope,
    so the next Newton step corrects it.
    """

    X: DenseMatrix
    curvature: Curvature
    square_sums: Array
    _has_coordinates: ClassVar[bool] = True
    _sweeps_groups: ClassVar[bool] = True

    @staticmethod
    def of(X: DenseMatrix, curvature: Curvature) -> "DenseBlocks":
        sums = X._square_sums(curvature.weights, curvature.centred)
        return DenseBlocks(X, curvature, positive(sums))

    def matvec(self, v: Array) -> Array:
        return self.X.rmatvec(self.curvature.apply(self.X.matvec(v)))

    def diagonal(self) -> Array:
        return self.square_sums

    def _descent_budget(self) -> Array:
        return jnp.int32(40)

    @property
    def _width(self) -> int:
        n, p = self.X.shape
        return min(max(n, BLOCK // 4), BLOCK, p)  # keeps the tiles smaller than the data

    def _sweep(
        self, penalty: Separable, x: Array, slope: Array, goal: Goal, budget: Array
    ) -> tuple[Array, Array]:
        if penalty.groups is None:
            return self._by_blocks(penalty, x, slope, goal, budget)
        index = jnp.arange(x.size, dtype=jnp.int32)
        firsts = jax.ops.segment_min(index, penalty.groups, x.size)[penalty.groups]
        in_runs = jnp.all(jnp.diff(firsts) >= 0) & jnp.all(index - firsts < self._width)
        return cond(
            in_runs,
            lambda: self._by_blocks(penalty._replace(groups=firsts), x, slope, goal, budget),
            lambda: proximal_descent(self, penalty, x, slope, goal, budget),
        )

    def _by_blocks(
        self, penalty: Separable, x: Array, slope: Array, goal: Goal, budget: Array
    ) -> tuple[Array, Array]:
        """Each group is a run of columns, labelled by its first. No block cuts one."""
        (n, p), width, weights = self.X.shape, self._width, self.curvature.weights
        norms, roots = jnp.sqrt(self.square_sums), jnp.sqrt(weights)
        means = jnp.zeros_like(x)
        if self.curvature.centred:
            means = self.X.rmatvec(weights) / weights.sum()
        unit = positive(jnp.abs(slope / norms).max())
        slots, zero = jnp.arange(width, dtype=jnp.int32), jnp.zeros_like(unit)

        def visit(old: _Progress) -> _Progress:
            offset, stop = jnp.minimum(old.start, p - width), old.start + width
            if penalty.groups is not None:
                stop = jnp.where(stop < p, read(penalty.groups, stop), p)
            own, cut = (slots >= old.start - offset) & (slots < stop - offset), _cut(offset, width)
            part = jax.tree.map(cut, penalty).only(own)
            if part.groups is not None:
                part = part._replace(groups=jnp.where(own, part.groups - offset, slots))

            columns = (cut(self.X.array) - cut(means)[None]) * roots[:, None] * cut(1 / norms)[None]
            columns = columns.astype(jnp.float32)
            tile = cond(
                old.sweeps == 0,
                lambda: jnp.where(slots[:, None] == slots[None], 1, matmul(columns.T, columns)),
                lambda: read(old.tiles, old.block),
            )
            pull = cut(slope) + unit * cut(norms) * matmul(old.change, columns).astype(x.dtype)
            centre, pull = jnp.where(own, cut(old.x), 0), jnp.where(own, pull, 0)
            scales = cut(norms) * jnp.sqrt(sweep_softness(old.sweeps, x.dtype))
            model = Gram(scales[:, None] * tile.astype(x.dtype) * scales[None], jnp.int32(width))
            best = Subproblem(model, part, centre, pull).descend(
                centre, pull, Goal(zero + _BLOCK_ACCURACY, zero), jnp.int32(_BLOCK_BUDGET)
            )[0]

            move = cut(norms) * (best - centre)
            gain = old.gain + inner(move, matmul(move, tile.astype(x.dtype)))
            x_new = jnp.where(own, best, cut(old.x))
            met = ~(gain > 0) | goal.met(still_to_gain(gain, old.last_gain), old.total_gain)
            last = stop >= p
            return _Progress(
                x=lax.dynamic_update_slice_in_dim(old.x, x_new, offset, 0),
                change=old.change + matmul(columns, (move / unit).astype(jnp.float32)),
                tiles=write(old.tiles, old.block, tile),
                block=jnp.where(last, 0, old.block + 1),
                start=jnp.where(last, 0, stop),
                sweeps=plus(old.sweeps, last),
                gain=jnp.where(last, 0, gain),
                last_gain=jnp.where(last, gain, old.last_gain),
                total_gain=old.total_gain + jnp.where(last, gain / 2, 0),
                done=last & met,
            )

        # Any two blocks in a row are wider than `width`, however the groups fall.
        blocks = p // width + 1 if penalty.groups is None else 2 * (p // width) + 2
        buffers = jnp.zeros(n, jnp.float32), jnp.zeros((blocks, width, width), jnp.float32)
        none = jnp.int32(0)
        first = _Progress(x, *buffers, none, none, none, zero, zero, zero, jnp.bool_(False))
        final = while_loop(lambda at: ~at.done & (at.sweeps < budget), visit, first)
        return final.x, final.done


def _cut(offset: Array, width: int) -> Callable[[Array], Array]:
    return lambda array: lax.dynamic_slice_in_dim(
        array, offset, width, axis=-1, allow_negative_indices=False
    )
