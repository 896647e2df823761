"""The water level behind the simplex, the l1 ball and the l-infinity norm."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._base import while_loop
from jaxprox.prox._partition import Partition


@jax.jit
def water_level(values: Array, totals: Array, partition: Partition) -> tuple[Array, Array, Array]:
    """Each group's `τ`, at which `max(values − τ, 0)` sums to its total.

    Michelot's iteration drops the entries below the level until none is left. It needs no sort.
    For each entry it gives `base` and `rest`, whose sum is `τ`, and whether the entry is above it.
    `base` is a constant near `τ`, so that small heights are not lost beside large values.
    """
    fixed_values, fixed_totals = lax.stop_gradient((values, totals))
    tops = partition.max(fixed_values)
    doubt = jnp.sqrt(jnp.finfo(values.dtype).eps)

    def spread(per_group: Array) -> Array:
        return partition.spread(per_group, values)

    def rest(values: Array, totals: Array, base: Array, above: Array, sizes: Array) -> Array:
        sums = partition.sum(jnp.where(above, values - spread(base), 0))
        return (sums - totals) / jnp.maximum(sizes, 1)

    def drop(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        base, above, earlier_sizes, _ = carry
        sizes = partition.sum(above.astype(values.dtype))
        rise = jnp.minimum(rest(fixed_values, fixed_totals, base, above, sizes), tops - base)
        heights = fixed_values - spread(base)
        # A large rise has a large rounding error. Keep the entries within that for another round.
        least = rise - jnp.where(sizes < earlier_sizes, doubt * jnp.abs(rise), 0)
        unsettled = jnp.any(above & (heights < spread(rise)))
        return base + rise, above & (heights >= spread(least)), sizes, unsettled

    # No entry further than the total below the top can stay. That rules out masked ones.
    within_reach = fixed_values - spread(tops) >= -spread(fixed_totals)
    start = tops, within_reach, jnp.full_like(tops, jnp.inf), jnp.bool_(True)
    base, above, sizes, _ = while_loop(lambda carry: carry[3], drop, start)
    undefined = sizes == 0  # by NaN, or if all are masked
    found = jnp.where(undefined, jnp.nan, rest(values, totals, base, above, sizes))
    return spread(base), spread(found), above | spread(undefined)


def onto_simplices(values: Array) -> Array:
    """Each row onto the unit simplex, where few entries stay. It has no derivative.

    The iteration starts from the level that the top entry alone would give.
    """
    if values.shape[1] == 2:
        second = jnp.clip((1 + (values[:, 1] - values[:, 0])) / 2, 0, 1)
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
