"""The water level behind the simplex, the l1 ball and the l-infinity norm."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._base import while_loop
from jaxprox.prox._partition import Partition


@jax.jit
def excess_over_level(values: Array, totals: Array, partition: Partition) -> Array:
    """`max(values − τ, 0)`, with each group's `τ` set so that the result sums to its total.

    Michelot's iteration drops the entries below the level until none is left. It needs no sort.
    """
    # Measured from each group's top, a small total is not lost beside large values.
    depths = values - partition.spread(partition.max(lax.stop_gradient(values)), values)

    def level(depths: Array, totals: Array, above: Array) -> Array:
        sizes = jnp.maximum(partition.sum(above.astype(depths.dtype)), 1)
        levels = (partition.sum(jnp.where(above, depths, 0)) - totals) / sizes
        return partition.spread(levels, depths)

    def drop(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        above, _ = carry
        fixed_depths, fixed_totals = lax.stop_gradient((depths, totals))
        kept = above & (fixed_depths >= level(fixed_depths, fixed_totals, above))
        return kept, jnp.any(kept != above)

    start = jnp.ones_like(values, bool), jnp.any(jnp.ones_like(values, bool))
    above = while_loop(lambda carry: carry[1], drop, start)[0]
    excess = jnp.where(above, depths - level(depths, totals, above), 0)
    return jnp.where(jnp.isnan(depths), jnp.nan, excess)


def onto_simplices(values: Array) -> Array:
    """Each row onto the unit simplex, where few entries stay. It has no derivative.

    The iteration starts from the level that the top entry alone would give.
    """
    if values.shape[1] == 2:
        second = jnp.clip((1 + values[:, 1] - values[:, 0]) / 2, 0, 1)
        return jnp.stack([1 - second, second], axis=1)
    values = values.T  # so that the arithmetic is wide
    depths = values - values.max(axis=0, keepdims=True)

    def rise(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        above = depths > carry[0]
        sums, sizes = (jnp.where(above, a, 0).sum(axis=0, keepdims=True) for a in (depths, 1.0))
        level = jnp.maximum((sums - 1) / sizes.astype(sums.dtype), carry[0])
        return level, jnp.any(above & (depths <= level))

    start = jnp.full_like(depths[:1], -1), jnp.bool_(True)
    return jnp.maximum(depths - while_loop(lambda carry: carry[1], rise, start)[0], 0).T
