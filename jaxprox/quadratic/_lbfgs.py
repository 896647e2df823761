"""The compact form of limited-memory BFGS."""

from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array, lax

from jaxprox._base import float_dtype, inner, matmul, read, write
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
    length = jnp.sqrt(inner(step, step))
    step, change, seen = step / length, change / length, seen / length
    curvature, change_norm = inner(step, seen), jnp.sqrt(inner(seen, seen))
    usable = curvature > 16 * jnp.finfo(step.dtype).eps * change_norm
    slot, pairs = jnp.argmin(old._ages), old._pairs
    for row, vector in ((slot, step), (memory + slot, change)):
        pairs = write(pairs, row, jnp.where(usable, vector, read(pairs, row)))
    # Only the newest step's row is needed: `sᵢᵀyⱼ` counts only where `sᵢ` is the later one.
    row = matmul(pairs, step) if wanted is None else DenseMatrix(pairs).matvec_of(step, step != 0)
    products = old._step_products.at[slot].set(row).at[:, slot].set(row[:memory])
    return CompactLBFGS(
        pairs,
        jnp.where(usable, products, old._step_products),
        jnp.where(usable, old._ages.at[slot].set(old._ages.max() + 1), old._ages),
        jnp.where(usable, change_norm * (change_norm / curvature), old._scale),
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

    @staticmethod
    def of(pairs: CompactLBFGS) -> "LowRank":
        """`γ I + A Aᵀ − B Bᵀ`, by the Cholesky factor of the middle matrix's Schur complement."""
        memory, scale, used = pairs._ages.size, pairs._scale, pairs._ages > 0
        step_step, step_change = jnp.split(pairs._step_products, 2, axis=1)
        secant_products = jnp.where(used, jnp.diag(step_change), 1)
        later = jnp.where((pairs._ages[:, None] > pairs._ages[None]) & used[None], step_change, 0)
        ratios, unused = later / secant_products[None], jnp.diag(jnp.where(used, 0, scale))
        schur = scale * step_step + matmul(ratios, later.T) + unused
        eye = jnp.eye(memory, dtype=scale.dtype)
        mixed = jnp.hstack([scale * eye, ratios])
        removed = jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(schur), mixed, lower=True)
        mixing = jnp.vstack([jnp.hstack([0 * eye, jnp.diag(lax.rsqrt(secant_products))]), removed])
        # Nearly dependent steps can break the factorisation; then only `γ I` is left.
        mixing = jnp.where(jnp.isfinite(mixing).all(), mixing, 0)
        signs = jnp.repeat(jnp.array([1, -1], scale.dtype), memory)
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
    found = problem.candidate(problem.descend(x, gradient, goal, sweeps)[0])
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


_by_coordinates = kernel(_on_engine)(_by_proximal_steps)
