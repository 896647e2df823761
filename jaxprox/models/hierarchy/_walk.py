"""From the scores of the nodes to ways down the tree."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._base import while_loop
from jaxprox._engine import call, kernel
from jaxprox.models._shared import Rows, alike_rows, map_products


@partial(jax.jit, static_argnums=4)
def walk_down(rows: Rows, nodes: Any, leaves: Any, parents: Array, width: int) -> Array:
    """The ends of each row's beam of `width` ways, ranked by the models of the `leaves`; then -1.

    `nodes` and `leaves` are pairs of weights and intercepts.
    """
    slots = jnp.zeros((width, 0), bool)  # a kernel takes only arrays
    models = *alike_rows(rows, *nodes), *alike_rows(rows, *leaves)[1:]
    return _walk(*models, parents.astype(jnp.int32), slots).astype(int)


def _on_engine(*arguments: Any) -> Array:
    names = "X", "W", "intercept", "leaves", "leaf_intercept", "parents"
    return call("walk_down", **dict(zip(names, arguments, strict=False)), width=len(arguments[-1]))


@kernel(_on_engine)
def _walk(
    X: Rows,
    W: Any,
    intercept: Array,
    leaves: Any,
    leaf_intercept: Array,
    parents: Array,
    slots: Array,
) -> Array:
    size, width = parents.size, len(slots)

    def beam_of(scores: Array) -> Array:
        logs = _log_probabilities(scores, parents)
        possible = scores > -jnp.inf
        is_inner = jax.ops.segment_max(possible.astype(jnp.int32), parents + 1, size + 1)[1:] > 0
        ranks = jnp.argsort(jnp.lexsort((-scores, -logs)))

        def best(allowed: Array) -> Array:
            ordered = jnp.sort(jnp.where(allowed & possible, ranks, size))
            return allowed & possible & (ranks <= ordered[min(width, size) - 1])

        beam = while_loop(
            lambda beam: (beam & is_inner).any(),
            lambda beam: best(beam & ~is_inner | beam[parents] & (parents >= 0)),
            best(parents < 0),
        )
        ends = jnp.argsort(jnp.where(beam, ranks, size))[:width]
        ends = jnp.where(beam[ends] & ~jnp.isnan(scores).any(), ends, -1).astype(jnp.int32)
        return jnp.pad(ends, (0, width - ends.size), constant_values=-1)

    beams = map_products(beam_of, X, W, intercept)
    if width == 1:
        return beams

    def reranked(scores: Array, beam: Array) -> Array:
        return beam[jnp.lexsort((-scores[beam], beam < 0))]

    return map_products(reranked, X, leaves, leaf_intercept, beams)


def _log_probabilities(scores: Array, parents: Array) -> Array:
    """Each node's sigmoid, normalised among its siblings, and multiplied down from the root."""
    size, slots, logs = parents.size, parents + 1, jax.nn.log_sigmoid(scores)
    top = jax.ops.segment_max(logs, slots, size + 1)[slots]
    logs -= jnp.where(jnp.isinf(top), 0, top)
    logs -= jnp.log(jnp.maximum(jax.ops.segment_sum(jnp.exp(logs), slots, size + 1)[slots], 1))
    above = parents
    for _ in range(size.bit_length()):  # pointer doubling
        logs += jnp.where(above >= 0, logs[above], 0)
        above = jnp.where(above >= 0, above[above], -1)
    return logs


@jax.jit
def probabilities(rows: Rows, weights: Any, intercept: Array, parents: Array) -> Array:
    return map_products(lambda z: jnp.exp(_log_probabilities(z, parents)), rows, weights, intercept)
