"""The compact form of limited-memory BFGS."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import Array, lax

from jaxprox._base import divided, float_dtype, matmul, read, sums, write
from jaxprox._engine import call, kernel
from jaxprox.linalg import DenseMatrix
from jaxprox.losses import Point
from jaxprox.penalties import FlatPenalty, Separable
from jaxprox.quadratic._model import Quadratic
from jaxprox.quadratic._stopping import Goal
from jaxprox.quadratic._subproblem import Subproblem


class CompactLBFGS(Quadratic):
    """`H = γ I − Q R Qᵀ`: BFGS updates by the latest pairs of steps and gradient changes.

    `γ = yᵀy / sᵀy` of the latest pair. `Q` has two columns per pair, so a product costs
    `O(size · memory)` and a coordinate step `O(memory)`.

    >>> import jax.numpy as jnp
    >>> step, change = jnp.array([1.0, 0.0]), jnp.array([2.0, 1.0])
    >>> CompactLBFGS.identity(2).update(step, change).matvec(step).round(6).tolist()
    [2.0, 1.0]

    Reference: Byrd, Nocedal and Schnabel, "Representations of Quasi-Newton Matrices and Their
    Use in Limited Memory Methods".
    """

    _pairs: Array  # the steps, then the gradient changes; each half is a ring buffer
    _step_products: Array  # every step times every row of `_pairs`
    _ages: Array  # the number of each slot's update; 0 while it is empty
    _scale: Array

    @staticmethod
    def identity(
        size: int, memory: int = 10, *, scale: Any = 1.0, dtype: Any = float
    ) -> "CompactLBFGS":
        """`scale · I`, with room for `memory` pairs."""
        if memory < 1:
            raise ValueError(f"memory must be at least 1, not {memory}.")
        dtype = float_dtype(dtype)
        return CompactLBFGS(
            jnp.zeros((2 * memory, size), dtype),
            jnp.zeros((memory, 2 * memory), dtype),
            jnp.zeros(memory, jnp.int32),
            jnp.asarray(scale, dtype),
        )

    def update(self, step: Array, change: Array) -> "CompactLBFGS":
        """Replace the oldest pair. A pair without positive curvature is skipped."""
        return updated(self, step, change, None)

    def matvec(self, v: Array) -> Array:
        return LowRank.of(self).matvec(v)

    def diagonal(self) -> Array:
        return LowRank.of(self).diagonal()


def updated(old: CompactLBFGS, step: Array, change: Array, wanted: Array | None) -> CompactLBFGS:
    """`update`, for a step that was taken on the working set `wanted`.

    `γ` then comes from that set alone. The gradient also changes in all other coordinates, and
    counting those would make the model far too stiff.
    """
    memory = old._ages.size
    seen = change if wanted is None else jnp.where(wanted | (step != 0), change, 0)
    squared_length, curvature, square = sums(step * step, step * seen, seen * seen)
    length = jnp.sqrt(jnp.where(squared_length > 0, squared_length, 1))
    step, change = step / length, change / length
    usable = curvature > 16 * jnp.finfo(step.dtype).eps * length * jnp.sqrt(square)
    usable &= (squared_length > 0) & (square > 0) & jnp.isfinite(square)
    slot, pairs = jnp.argmin(old._ages), old._pairs
    for row, vector in ((slot, step), (memory + slot, change)):
        pairs = write(pairs, row, jnp.where(usable, vector, read(pairs, row)))
    # Only the newest step's row is needed: `sᵢᵀyⱼ` counts only where `sᵢ` is the later one.
    row = matmul(pairs, step) if wanted is None else DenseMatrix(pairs).matvec_of(step, step != 0)
    newest = usable & (jnp.arange(2 * memory, dtype=slot.dtype) == slot)
    products = jnp.where(newest[None], row[:memory, None], old._step_products)
    return CompactLBFGS(
        pairs,
        jnp.where(newest[:memory, None], row[None], products),
        jnp.where(newest[:memory], old._ages.max() + 1, old._ages),
        jnp.where(usable, divided(square, curvature), old._scale),
    )


class LowRank(Quadratic):
    """`scale · I + F diag(signs) Fᵀ` for `F = (mixing · pairs)ᵀ`.

    The engine forms only the rows of `F` that a sweep visits.

    Attributes:
        visited: The mask of the coordinates that a sweep visits; None for all.
        seed: Shuffles their order in each sweep, unless it is None.
    """

    scale: Array
    pairs: Array
    mixing: Array
    signs: Array
    visited: Array | None = None
    seed: Array | None = None
    _block: ClassVar[int] = 8

    @staticmethod
    def of(pairs: CompactLBFGS) -> "LowRank":
        """`γ I + A Aᵀ − B Bᵀ`, by the Cholesky factor of the middle matrix's Schur complement."""
        memory, scale, used = pairs._ages.size, pairs._scale, pairs._ages > 0
        step_step, step_change = jnp.split(pairs._step_products, 2, axis=1)
        eye = np.eye(memory, dtype=scale.dtype)
        secant_products = jnp.where(used, (eye * step_change).sum(axis=1), 1)
        later = jnp.where((pairs._ages[:, None] > pairs._ages[None]) & used[None], step_change, 0)
        ratios = later / secant_products[None]
        schur = scale * jnp.where(used[None], step_step, eye)
        schur += (ratios[:, None] * later[None]).sum(axis=2)
        factor = lax.linalg.cholesky(schur, symmetrize_input=False)
        removed = jax.scipy.linalg.solve_triangular(
            factor, jnp.hstack([scale * eye, ratios]), lower=True
        )
        mixing = jnp.vstack(
            [np.hstack([0 * eye, eye]) * lax.rsqrt(secant_products)[:, None], removed]
        )
        # Nearly dependent steps can break the factorisation; then only `γ I` is left.
        mixing = jnp.where(jnp.isfinite(mixing).all(), mixing, 0)
        signs = jnp.asarray(np.repeat(np.array([1, -1], scale.dtype), memory))
        return LowRank(scale, pairs._pairs, mixing, signs)

    def factor(self) -> Array:
        return matmul(self.mixing, self.pairs).T

    def matvec(self, v: Array) -> Array:
        weights = self.signs * matmul(self.mixing, matmul(self.pairs, v))
        return self.scale * v + matmul(matmul(weights, self.mixing), self.pairs)

    def diagonal(self) -> Array:
        floor = 16 * jnp.finfo(self.scale.dtype).eps * self.scale
        return jnp.maximum(self.scale + matmul(self.factor() ** 2, self.signs), floor)

    def solve_free(self, free: Array, extra: Array, rhs: Array) -> Array:
        """Solve with this matrix plus `diag(extra)` on the `free` coordinates, by Woodbury."""
        inverse, factor = jnp.where(free, 1 / (self.scale + extra), 0), self.factor()
        scaled = inverse[:, None] * factor
        middle = jnp.diag(self.signs) + matmul(factor.T, scaled)
        return inverse * rhs - matmul(scaled, jnp.linalg.solve(middle, matmul(rhs, scaled)))

    def descend(
        self, penalty: Separable | FlatPenalty, point: Point, goal: Goal, sweeps: Array
    ) -> tuple[Array, Array]:
        """At most so many sweeps on the model around `point`; and the change that it predicts."""
        entrywise = penalty.separable is not None and penalty.separable.groups is None
        descend = _by_coordinates if entrywise else _by_proximal_steps
        return descend(self, penalty, point.x, point.gradient, goal, sweeps)


def _by_proximal_steps(
    model: LowRank, penalty: Any, x: Array, gradient: Array, goal: Goal, sweeps: Array
) -> tuple[Array, Array]:
    if model.visited is not None:
        penalty = penalty.only(model.visited | penalty.support(x))
    problem = Subproblem(model, penalty, x, gradient)
    found = problem.descend(problem.origin, goal, sweeps)[0]
    return found.x, found.value


def _on_engine(
    model: LowRank, penalty: Separable, x: Array, gradient: Array, goal: Goal, sweeps: Array
) -> tuple[Array, Array]:
    found = call(
        "low_rank_sweeps",
        **{name: getattr(model, name) for name in ("scale", "signs", "mixing", "pairs", "seed")},
        **penalty.for_engine() | goal._asdict(),
        x=x,
        gradient=gradient,
        chosen=model.visited,
        max_sweeps=sweeps,
    )
    return found["x"], found["change"]


_by_coordinates = kernel(_on_engine, exact=False)(_by_proximal_steps)
