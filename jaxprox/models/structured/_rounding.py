"""From fractional beliefs to a good assignment."""

import jax.numpy as jnp
from jax import Array

from jaxprox._base import count, scramble, while_loop
from jaxprox.models.structured._graph import FactorGraph
from jaxprox.prox import largest

_DOUBT = 1e-3
_MAX_SWEEPS = 100


def is_undecided(x: Array) -> Array:
    return x.max(axis=1) < 1 - _DOUBT


def fixing(unary: Array, x: Array, rounds_left: Array) -> Array:
    """Diving: fix the most nearly integral variable, or enough of them to finish in time."""
    places, undecided = jnp.arange(len(x), dtype=jnp.uint32), is_undecided(x)
    jitter = (scramble(places) >> 8).astype(x.dtype) * 2.0**-34  # `largest` would keep all ties
    sureness = jnp.where(undecided, x.max(axis=1) + jitter, 0)
    number = 1 + 2 * count(undecided) // jnp.maximum(rounds_left, 1)
    surest = places == sureness.argmax().astype(places.dtype)
    fixed = jnp.where(number > 1, largest(sureness, number), surest)
    others = jnp.arange(x.shape[1])[None] != x.argmax(axis=1)[:, None]
    return jnp.where((fixed & undecided)[:, None] & others, jnp.inf, unary)


def polished(graph: FactorGraph, assignment: Array, fine: Array, wanted: Array) -> Array:
    """Iterated conditional modes: a variable moves if it gains more than any neighbour would.

    A forbidden entry of a table costs `fine`, so that such states can be left one at a time.
    """

    def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        assignment, _, number = carry
        energies = graph.unary
        for factors in graph.factors:
            states = list(assignment[factors.scopes].T[:, :, None])
            for axis, size in enumerate(factors.tables.shape[1:]):
                varied = [*states[:axis], jnp.arange(size), *states[axis + 1 :]]
                local = factors._at(factors.table_of[:, None], varied)
                local = jnp.minimum(local - local.min(axis=1, keepdims=True), fine)
                energies = energies.at[factors.scopes[:, axis], :size].add(jnp.nan_to_num(local))
        gains = jnp.take_along_axis(energies, assignment[:, None], 1)[:, 0] - energies.min(axis=1)
        moves = gains > 0
        for factors in graph.factors:
            first = gains[factors.scopes].argmax(axis=1)[:, None]
            axes = jnp.arange(factors.scopes.shape[1])[None]
            moves = moves.at[factors.scopes].min(first == axes)
        best = energies.argmin(axis=1).astype(assignment.dtype)
        return jnp.where(moves, best, assignment), moves.any(), number + 1

    start = assignment, wanted, jnp.int32(0)
    return while_loop(lambda carry: carry[1] & (carry[2] < _MAX_SWEEPS), sweep, start)[0]
