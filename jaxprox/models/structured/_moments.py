"""Expected counts of the states of pairwise factors, summed by table."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._base import matmul
from jaxprox.models.structured._block import Block, at_slots, marginalised
from jaxprox.models.structured._family import Family
from jaxprox.models.structured._graph import Factors


def by_entry(factors: Factors, block: Block, values: Array) -> Array:
    """From slots × factors to an array like the tables."""
    _, height, width = shape = factors.tables.shape
    places = (block.table_of[None] * height + block.states[0]) * width + block.states[1]
    sums = jax.ops.segment_sum(values.ravel(), places.ravel(), factors.tables.size, mode="clip")
    return sums.reshape(shape)


def outer_sums(factors: Factors, table_of: Array, left: Array, right: Array) -> Array:
    if len(factors.tables) == 1:
        return matmul(left.T, right)[None]
    return jax.ops.segment_sum(left[:, :, None] * right[:, None], table_of, len(factors.tables))


def counts(factors: Factors, family: Family, x: Array, independent: Array, agreeing: bool) -> Array:
    """`independent` is the count if no factor were active.

    With `agreeing`, each factor's beliefs are first rounded to the marginals `x`, which makes the
    dual feasible: scale them down to fit, and fill up with a product (Altschuler et al. 2017).
    """

    def add(block: Block, live: Array, total: Array) -> Array:
        own, mass = block.beliefs_of(x), block.mass

        def product(left: Array, right: Array) -> Array:
            return outer_sums(factors, block.table_of, jnp.where(live[:, None], left, 0), right)

        if agreeing:
            mass, missing = _fitted(block, own)
            lost = missing[0].sum(axis=1, keepdims=True)
            total += product(missing[0] / jnp.where(lost > 0, lost, 1), missing[1])
        total += by_entry(factors, block, jnp.where(live[None], mass, 0))
        return total - product(*own) if family.is_lazy else total

    return family.fold(add, independent if family.is_lazy else jnp.zeros_like(factors.tables))


def holders(factors: Factors, family: Family) -> Array:
    """For each entry, the number of active factors with some belief in it."""

    def add(block: Block, live: Array, total: Array) -> Array:
        return total + by_entry(factors, block, (live[None] & (block.mass > 0)).astype(total.dtype))

    return family.fold(add, jnp.zeros_like(factors.tables))


def _fitted(block: Block, own: Sequence[Array]) -> tuple[Array, list[Array]]:
    mass, shape = block.mass, [beliefs.shape[1] for beliefs in own]
    for axis, states in enumerate(block.states):
        marginal = marginalised(block.states, mass, shape)[axis]
        mass *= at_slots(jnp.where(marginal > own[axis], own[axis] / marginal, 1), states)
    marginals = marginalised(block.states, mass, shape)
    return mass, [jnp.maximum(x - marginal, 0) for x, marginal in zip(own, marginals, strict=True)]
