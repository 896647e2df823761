"""Greedy dual coordinate descent for a batch of one-against-all classifiers.

The labels of a batch share one active set of rows. A visit to a row then updates them all in
vector instructions, for about the price of four labels on their own.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._control import choose, while_loop
from jaxprox._pytree import Struct, static
from jaxprox.linalg._compressed import Compressed, combine_lines, dot_lines, wide_product
from jaxprox.linalg._equilibrate import random_bits
from jaxprox.linalg._kernel import by_platform, kernel, read
from jaxprox.linalg._order import Order
from jaxprox.linalg._select import count, largest, positions
from jaxprox.models.extreme._inputs import Settings
from jaxprox.models.extreme._verdict import RUNNING, Verdict
from jaxprox.prox._elementwise import soft_threshold

LANES = 96  # inside a kernel, XLA copies up to 64 numbers one by one

_MAX_SWEEPS = 30
_SAMPLED_SEARCHES = 1


class Data(NamedTuple):
    rows: Compressed
    columns: Compressed
    squares: Array


class Dual(NamedTuple):
    """`alpha ≥ 0`, with `sums = Xᵀ(y · alpha)` and `bias = Σ y · alpha`; a column a label."""

    alpha: Array
    sums: Array
    bias: Array


class Hinge(Struct):
    """`C · max(slack, 0)`, or its square, for `slack = 1 − y · score`."""

    C: Array
    squared: bool = static()

    def __call__(self, slack: Array) -> Array:
        return self.C * jnp.maximum(slack, 0) ** (2 if self.squared else 1)

    def step(self, alpha: Array, slack: Array, curvature: Array) -> Array:
        if self.squared:
            ridge = 0.5 / self.C
            return jnp.maximum(alpha + (slack - ridge * alpha) / (curvature + ridge), 0)
        return jnp.clip(alpha + slack / curvature, 0, self.C)

    def gap(self, alpha: Array, slack: Array) -> Array:
        """A row's share of the duality gap, in terms that do not cancel."""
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

    def advance(carry: tuple[Dual, Array, Verdict]) -> tuple[Dual, Array, Verdict]:
        dual, active, verdict = carry
        step = verdict.steps[0]
        seed = settings.seed + step.astype(jnp.uint32) * _MAX_SWEEPS
        goal = jnp.maximum(0.05 * verdict.gap, 0.5 * settings.tol * verdict.value)
        order = Order(positions(active), count(active), seed)
        dual = _descend(data, signs, hinge, settings.l1, order, goal, dual)

        weights = soft_threshold(dual.sums, settings.l1)
        exact = step >= sampled
        searched = weights
        if search_size is not None:
            searched = lax.cond(exact, lambda: weights, lambda: _sample(weights, search_size, seed))
        slack = 1 - signs.astype(dtype) * (_scores(data, searched) + dual.bias[None])
        penalty = jnp.abs(weights) * (settings.l1 + jnp.abs(weights) / 2)
        value = penalty.sum(axis=0) + dual.bias**2 / 2 + hinge(slack).sum(axis=0)
        new = verdict.updated(value, hinge.gap(dual.alpha, slack).sum(axis=0), settings)
        # A sampled search proves nothing.
        only_a_guess = verdict._replace(value=new.value, gap=new.gap, steps=new.steps)
        verdict = choose(exact, new, only_a_guess)
        return dual, _next_active(dual.alpha, slack), verdict

    shapes = positive.shape, (data.rows.length, LANES), (LANES,)
    zero = Dual(*(jnp.zeros(shape, dtype) for shape in shapes))
    # A few rows at random give a label negatives, where the others' positives are none.
    some = random_bits(settings.seed, len(positive)) % len(positive) < LANES
    start = zero, positive.any(axis=1) | some, Verdict.unknown((LANES,), dtype)
    dual, _, end = while_loop(lambda carry: jnp.any(carry[2].status == RUNNING), advance, start)
    return (
        soft_threshold(dual.sums, settings.l1),
        dual.bias,
        end.value,
        end.gap,
        end.status,
        end.steps,
    )


def _sample(weights: Array, size: int, seed: Array) -> Array:
    """An unbiased estimate that keeps about `size` features a label, the large ones more likely."""
    norms = jnp.abs(weights).sum(axis=0, keepdims=True)
    chance = jnp.minimum(size * jnp.max(jnp.abs(weights) / jnp.where(norms > 0, norms, 1), 1), 1)
    kept = (random_bits(seed, len(weights)) >> 8).astype(weights.dtype) < chance * 2**24
    return jnp.where(kept[:, None], weights / chance[:, None], 0)


def _scores(data: Data, weights: Array) -> Array:
    def scalar(data: Data, weights: Array) -> Array:
        used = jnp.any(weights != 0, axis=1)
        entries = jnp.sum(jnp.where(used, jnp.diff(data.columns.starts), 0))
        # By columns it skips the unused features, but pays more for each entry.
        return lax.cond(
            entries < data.columns.starts[-1].astype(entries.dtype) // 2,
            lambda: combine_lines(data.columns, weights, positions(used), count(used)),
            lambda: dot_lines(data.rows, weights, None, jnp.int32(data.rows.num_lines)),
        )

    def wide(data: Data, weights: Array) -> Array:
        return lax.map(partial(wide_product, True, data.rows), weights.T).T

    return by_platform(data, weights, scalar=scalar, wide=wide)


def _next_active(alpha: Array, slack: Array) -> Array:
    """The rows in use, and up to twice as many of those that violate some margin most."""
    used = jnp.any(alpha > 0, axis=1)
    violation = jnp.where(used, 0, slack.max(axis=1))
    return used | largest(violation, 2 * count(used) + LANES)


@kernel
def _descend(
    data: Data, signs: Array, hinge: Hinge, l1: Array, order: Order, goal: Array, dual: Dual
) -> Dual:
    """Sweep the active rows until their share of each label's gap is below its `goal`."""

    def visit(i: Array, alpha: Array, carry: tuple[Array, ...]) -> tuple[Array, tuple[Array, ...]]:
        sums, bias, gap = carry
        y = read(signs, i).astype(alpha.dtype)
        slack = 1 - y * (data.rows.dot(i, sums, partial(soft_threshold, t=l1)) + bias)
        best = hinge.step(alpha, slack, read(data.squares, i) + 1)
        change = y * (best - alpha)
        return best, (data.rows.add(i, change, sums), bias + change, gap + hinge.gap(alpha, slack))

    def sweep(carry: tuple[Array, Dual, Array]) -> tuple[Array, Dual, Array]:
        number, (alpha, sums, bias), _ = carry
        start = sums, bias, jnp.zeros_like(bias)
        alpha, (sums, bias, gap) = order.rewrite(number, visit, alpha, start)
        return number + 1, Dual(alpha, sums, bias), jnp.any(gap > goal) | (number < 1)

    start = jnp.int32(0), dual, jnp.bool_(True)
    return while_loop(lambda at: at[2] & (at[0] < _MAX_SWEEPS), sweep, start)[1]
