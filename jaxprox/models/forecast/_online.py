"""The regression of `_svr`, by stochastic steps that never store the kernel matrix."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._base import fori_loop, matmul, scan, while_loop
from jaxprox._driver import Status

# Early steps of stochastic subgradient descent overshoot, so each reads only `_SAMPLE` windows.
# The kernel is computed for `_BLOCK` windows at once, against `_TILE` windows at a time.
_SAMPLE, _BLOCK, _TILE = 4, 256, 1024
_RECENCY = 3  # the average weighs the iterate of step t as t³


class _Iterate(NamedTuple):
    """`f = Σ A_i φ(x_i)`, with a column for each output, after `seen` windows."""

    A: Array
    squared_norm: Array
    seen: Array


def online_svr(
    kernel: Callable[[Array, Array], Array],
    X: Array,
    Y: Array,
    count: Array,
    key: Array,
    C: Array,
    epsilon: Array,
    tol: Array,
    max_passes: Array,
) -> tuple[Array, Array, Array, Array]:
    """`(A, b, status, passes)` as from `svr`, for the first `count` rows of `X` and `Y`.

    It returns an average of the iterates, once its duality gap is `tol` of its objective.

    Reference: Tang, "Big Data Optimization in Machine Learning", Algorithm 8.
    """
    size, block = len(X), min(_BLOCK, len(X) + -len(X) % _SAMPLE)
    live, padding = jnp.arange(size) < count, -size % block
    total, num_blocks = count.astype(X.dtype), (count + block - 1) // block
    weights = live.astype(X.dtype) / total

    def rows_of(order: Array, number: Array) -> Array:
        """Past the end of `order` the index is `size`, which writes nothing."""
        padded = jnp.pad(order, (0, padding), constant_values=size)
        return jax.lax.dynamic_slice_in_dim(padded, number * block, block)

    def add_means(number: Array, means: Array) -> Array:
        rows = rows_of(jnp.arange(size), number)
        return means.at[rows].set(_product(kernel, X[rows], X, weights[:, None], count)[:, 0])

    means = fori_loop(0, num_blocks, add_means, jnp.zeros_like(weights))
    grand_mean, offsets = matmul(means, weights), matmul(weights, Y)
    Y = jnp.where(live[:, None], Y - offsets[None], 0)
    # By duality the optimum has ‖f‖² below the objective of f = 0.
    squared_radius = C * _losses(Y, epsilon).sum(axis=0)

    def centred(A: Array) -> Array:
        return A - weights[:, None] * A.sum(axis=0, keepdims=True)

    def one_pass(carry: tuple) -> tuple:
        """It also finds the gap of the average so far, from the same entries of the kernel."""
        iterate, average, _, _, passes = carry
        draws = jax.random.uniform(jax.random.fold_in(key, passes), (size,), X.dtype)
        order = jnp.argsort(jnp.where(live, draws, 2))
        candidate = jnp.clip(average, -C, C)  # feasible for the dual

        def one_block(number: Array, carry: tuple) -> tuple:
            iterate, average, fitted = carry
            rows = rows_of(order, number)
            points, both = X[rows], centred(jnp.hstack([iterate.A, candidate]))
            values = _product(kernel, points, X, both, count) - matmul(means, both)[None]
            current, of_candidate = jnp.split(values, 2, axis=1)
            K = kernel(points, points) - means[rows][None] - means[rows][:, None] + grand_mean
            problem = C * total, epsilon, squared_radius
            iterate = _steps(iterate, rows, rows < count, K, current, Y[rows], *problem)
            blocks = (passes * num_blocks + number).astype(X.dtype)
            average += (iterate.A - average) * (_RECENCY + 1) / (blocks + _RECENCY + 1)
            return iterate, average, fitted.at[rows].set(of_candidate)

        start = iterate, average, jnp.zeros_like(Y)
        iterate, average, fitted = fori_loop(0, num_blocks, one_block, start)
        gap = _relative_gap(candidate, jnp.where(live[:, None], fitted, 0), Y, C, epsilon)
        return iterate, average, candidate, gap, passes + 1

    zeros = jnp.zeros_like(Y)
    first = _Iterate(zeros, zeros[0], jnp.zeros_like(total))
    _, average, candidate, gap, passes = while_loop(
        lambda carry: (carry[3] > tol) & (carry[4] < max_passes),
        one_pass,
        (first, zeros, zeros, jnp.full_like(total, jnp.inf), jnp.int32(0)),
    )
    status = jnp.where(gap <= tol, Status.CONVERGED, Status.MAX_STEPS)
    status = jnp.where(jnp.isfinite(gap), status, Status.NON_FINITE).astype(jnp.int32)
    A = centred(jnp.where(gap <= tol, candidate, average))
    return A, offsets - matmul(means, A), status, passes


def _steps(
    iterate: _Iterate,
    rows: Array,
    live: Array,
    K: Array,
    values: Array,
    Y: Array,
    rate: Array,
    epsilon: Array,
    squared_radius: Array,
) -> _Iterate:
    """Step through `rows`, which have the kernel matrix `K` and on which `f` starts at `values`.

    Meanwhile the coefficients are `kept · A + added`, so that a step touches only these rows.
    """

    def step(carry: tuple, sample: tuple) -> tuple[tuple, None]:
        kept, added, squared_norm, seen = carry
        places, live, K, values, Y = sample
        f = kept[None] * values + matmul(K, added)
        violated = live[:, None] & (abs(Y - f) > epsilon)
        before, seen = seen, seen + live.sum(dtype=seen.dtype)
        # The subgradient step (2.4.38) and (2.4.39), with λ = 1 / rate.
        decay, change = before / seen, jnp.where(violated, rate / seen * jnp.sign(Y - f), 0)
        growth = jnp.sum(change * (2 * decay * f + matmul(K[:, places], change)), axis=0)
        squared_norm = decay**2 * squared_norm + growth
        # The projection (2.4.40) onto a ball that holds the optimum.
        shrink = jnp.where(squared_norm > squared_radius, squared_radius / squared_norm, 1) ** 0.5
        added = (decay * added).at[places].add(change) * shrink[None]
        return (kept * decay * shrink, added, squared_norm * shrink**2, seen), None

    samples = jax.tree.map(
        lambda array: array.reshape(-1, _SAMPLE, *array.shape[1:]),
        (jnp.arange(len(rows)), live, K, values, Y),
    )
    start = jnp.ones_like(Y[0]), jnp.zeros_like(Y), iterate.squared_norm, iterate.seen
    (kept, added, squared_norm, seen), _ = scan(step, start, samples)
    return _Iterate((kept[None] * iterate.A).at[rows].add(added), squared_norm, seen)


def _product(
    kernel: Callable[[Array, Array], Array], points: Array, X: Array, A: Array, count: Array
) -> Array:
    """`kernel(points, X) @ A`, where `A` is zero after `count` rows."""
    tile = min(_TILE, len(X))

    def add_tile(number: Array, total: Array) -> Array:
        rows = number * tile + jnp.arange(tile)
        return total + matmul(kernel(points, X[rows]), A.at[rows].get(mode="fill", fill_value=0))

    zeros = jnp.zeros((len(points), A.shape[1]), A.dtype)
    return fori_loop(0, (count + tile - 1) // tile, add_tile, zeros)


def _losses(residuals: Array, epsilon: Array) -> Array:
    return jnp.maximum(abs(residuals) - epsilon, 0)


def _relative_gap(A: Array, fitted: Array, Y: Array, C: Array, epsilon: Array) -> Array:
    half_norm = jnp.sum(A * fitted) / 2
    primal = half_norm + C * _losses(Y - fitted, epsilon).sum()
    dual = jnp.sum(A * Y - epsilon * abs(A)) - half_norm
    return (primal - dual) / jnp.where(primal == 0, 1, primal)
