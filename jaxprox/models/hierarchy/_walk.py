"""From the scores of the nodes to a way down the tree."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._base import while_loop
from jaxprox._engine import kernel
from jaxprox.models._shared import Rows, alike_rows, map_products


@jax.jit
def walk_down(rows: Rows, weights: Any, intercept: Array, parents: Array) -> Array:
    """The node that each row reaches by always moving to the best child."""
    return _walk(*alike_rows(rows, weights, intercept), parents.astype(jnp.int32)).astype(int)


@kernel("walk_down")
def _walk(X: Rows, W: Any, intercept: Array, parents: Array) -> Array:
    # Slot 0 stands above the roots, and node `j` has slot `j + 1`.
    size, slots = parents.size, parents + 1

    def of_row(scores: Array) -> Array:
        best = jax.ops.segment_max(scores, slots, size + 1)
        wins = (scores == best[slots]) & (scores > -jnp.inf)
        winners = jnp.where(wins, jnp.arange(size, dtype=jnp.int32), size)
        child = jax.ops.segment_min(winners, slots, size + 1)
        node = while_loop(lambda j: child[j + 1] < size, lambda j: child[j + 1], jnp.int32(-1))
        return jnp.where(jnp.isnan(scores).any(), -1, node)

    return map_products(of_row, X, W, intercept)


@jax.jit
def probabilities(rows: Rows, weights: Any, intercept: Array, parents: Array) -> Array:
    """Each node's sigmoid, normalised among its siblings, and multiplied down from the root."""
    size, slots = parents.size, parents + 1

    def of_row(scores: Array) -> Array:
        logs = jax.nn.log_sigmoid(scores)
        top = jax.ops.segment_max(logs, slots, size + 1)[slots]
        odds = jnp.exp(logs - jnp.where(jnp.isinf(top), 0, top))
        fractions = odds / jnp.maximum(jax.ops.segment_sum(odds, slots, size + 1)[slots], 1)
        above = parents
        for _ in range(size.bit_length()):  # pointer doubling
            fractions *= jnp.where(above >= 0, fractions[above], 1)
            above = jnp.where(above >= 0, above[above], -1)
        return fractions

    return map_products(of_row, rows, weights, intercept)
