"""The JAX form of PPDSparse: greedy dual coordinate descent for a batch of classifiers.

The labels of a batch share one active set of rows, so that a visit to a row is one wide operation.
Each visit still has to wait for the one before. The engine gives each label its own active set.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxprox._base import (
    Struct,
    count,
    fori_loop,
    matmul,
    random_bits,
    static,
    while_loop,
    write,
)
from jaxprox.linalg import Compressed
from jaxprox.models.extreme._inputs import Settings
from jaxprox.models.extreme._stopping import RUNNING, StoppingRule
from jaxprox.prox import largest, soft_threshold

LANES = 96

_MAX_SWEEPS = 30
_SAMPLED_SEARCHES = 1


class Data(Struct):
    """`width` is at least the number of entries in any row."""

    rows: Compressed
    columns: Compressed
    squares: Array
    width: int = static()


class Dual(NamedTuple):
    """`alpha ≥ 0`, with `sums = Xᵀ(y · alpha)` and `bias = Σ y · alpha`; a column a label."""

    alpha: Array
    sums: Array
    bias: Array


_Carry = tuple[Dual, Array, StoppingRule]


class Hinge(Struct):
    """`C · max(slack, 0)`, or its square, for `slack = 1 − y · score`."""

    C: Array
    squared: bool = static()

    def __call__(self, slack: Array) -> Array:
        return self.C * jnp.maximum(slack, 0) ** (2 if self.squared else 1)

    def step(self, alpha: Array, slack: Array, lipschitz: Array) -> Array:
        if self.squared:
            ridge = 0.5 / self.C
            return jnp.maximum(alpha + (slack - ridge * alpha) / (lipschitz + ridge), 0)
        return jnp.clip(alpha + slack / lipschitz, 0, self.C)

    def gap(self, alpha: Array, slack: Array) -> Array:
        """A row's part of the duality gap, in terms that do not cancel."""
        over, under = jnp.maximum(slack, 0), jnp.maximum(-slack, 0)
        if self.squared:
            return self.C * (over - alpha * (0.5 / self.C)) ** 2 + alpha * under
        return (self.C - alpha) * over + alpha * under


@partial(jax.jit, static_argnums=(3, 4))
def solve_batch(
    data: Data, positive: Array, settings: Settings, loss: str, search_size: int | None
) -> tuple[Array, ...]:
    """The weights, and each label's bias, value, gap, status and steps."""
    hinge, dtype = Hinge(settings.C, loss == "squared_hinge"), data.squares.dtype
    signs = jnp.where(positive, jnp.int8(1), jnp.int8(-1))
    sampled = 0 if search_size is None else jnp.minimum(_SAMPLED_SEARCHES, settings.max_steps - 1)

    def advance(carry: _Carry) -> _Carry:
        dual, active, rule = carry
        step = rule.steps[0]
        seed = settings.seed + step.astype(jnp.uint32) * _MAX_SWEEPS
        goal = jnp.maximum(0.05 * rule.gap, 0.5 * settings.tol * rule.value)
        dual = _descend(data, positive, hinge, settings.l1, active, seed, goal, dual)

        weights = soft_threshold(dual.sums, settings.l1)
        exact = step >= sampled
        searched = weights
        if search_size is not None:
            searched = lax.cond(exact, lambda: weights, lambda: _sample(weights, search_size, seed))
        slack = 1 - signs.astype(dtype) * (data.columns.matvec(searched) + dual.bias[None])
        penalty = jnp.abs(weights) * (settings.l1 + jnp.abs(weights) / 2)
        value = penalty.sum(axis=0) + dual.bias**2 / 2 + hinge(slack).sum(axis=0)
        new = rule.updated(value, hinge.gap(dual.alpha, slack).sum(axis=0), settings)
        # The gap of a sampled search is only an estimate, so it must not end the solve.
        estimated = rule._replace(value=new.value, gap=new.gap, steps=new.steps)
        return dual, _next_active(dual.alpha, slack), optax.tree.where(exact, new, estimated)

    shapes = positive.shape, (data.rows.length, LANES), (LANES,)
    zero = Dual(*(jnp.zeros(shape, dtype) for shape in shapes))
    # Start with the batch's positive rows, and a few at random so that each label has negatives.
    some = random_bits(settings.seed, len(positive)) % len(positive) < LANES
    start = zero, positive.any(axis=1) | some, StoppingRule.unknown((LANES,), dtype)
    dual, _, end = while_loop(lambda carry: jnp.any(carry[2].status == RUNNING), advance, start)
    weights = soft_threshold(dual.sums, settings.l1)
    return weights, dual.bias, end.value, end.gap, end.status, end.steps


def _sample(weights: Array, size: int, seed: Array) -> Array:
    """Importance sampling: an unbiased estimate that keeps about `size` features of each label."""
    norms = jnp.abs(weights).sum(axis=0, keepdims=True)
    chance = jnp.minimum(size * jnp.max(jnp.abs(weights) / jnp.where(norms > 0, norms, 1), 1), 1)
    kept = (random_bits(seed, len(weights)) >> 8).astype(weights.dtype) < chance * 2**24
    return jnp.where(kept[:, None], weights / chance[:, None], 0)


def _next_active(alpha: Array, slack: Array) -> Array:
    """The rows in use, and up to twice as many of those that violate some margin most."""
    used = jnp.any(alpha > 0, axis=1)
    violation = jnp.where(used, 0, slack.max(axis=1))
    return used | largest(violation, 2 * count(used) + LANES)


def _descend(
    data: Data,
    positive: Array,
    hinge: Hinge,
    l1: Array,
    active: Array,
    seed: Array,
    goal: Array,
    dual: Dual,
) -> Dual:
    """Sweep the `active` rows in random order, until their part of each gap is below its `goal`."""

    def sweep(carry: tuple[Array, Dual, Array]) -> tuple[Array, Dual, Array]:
        number, old, _ = carry
        order = jnp.lexsort((random_bits(seed + number, active.size), ~active))

        def visit(turn: Array, carry: tuple[Dual, Array]) -> tuple[Dual, Array]:
            (all_alpha, sums, bias), gap = carry
            (features, values), alpha = data.rows.window(i := order[turn], data.width), old.alpha[i]
            y = jnp.where(positive[i], 1, -jnp.ones_like(alpha))
            slack = 1 - y * (matmul(values, soft_threshold(sums[features], l1)) + bias)
            best = hinge.step(alpha, slack, data.squares[i] + 1)
            change = y * (best - alpha)
            sums = sums.at[features].add(jnp.outer(values, change))
            gap += hinge.gap(alpha, slack)
            return Dual(write(all_alpha, i, best), sums, bias + change), gap

        dual, gap = fori_loop(jnp.int32(0), count(active), visit, (old, jnp.zeros_like(goal)))
        return number + 1, dual, jnp.any(gap > goal) | (number < 1)

    start = jnp.uint32(0), dual, jnp.bool_(True)
    return while_loop(lambda at: at[2] & (at[0] < _MAX_SWEEPS), sweep, start)[1]
