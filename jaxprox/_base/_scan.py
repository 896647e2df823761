"""A segmented scan, which adds in a fixed order on every device."""

import jax.numpy as jnp
from jax import Array, lax

_BLOCK = 16


def running_sums(values: Array, labels: Array) -> Array:
    """Cumulative sums of rows, which start again with each of the sorted `labels`.

    This segmented scan sums within blocks, and then scans the ends of the blocks in the same way.
    """
    size, rest = len(values), values.shape[1:]

    def masked(mask: Array, terms: Array) -> Array:
        return jnp.where(lax.expand_dims(mask, range(mask.ndim, terms.ndim)), terms, 0)

    padding = (0, -size % _BLOCK)
    values = jnp.pad(values, [padding] + [(0, 0)] * len(rest)).reshape(-1, 1, _BLOCK, *rest)
    labels = jnp.pad(labels, padding, constant_values=-1).reshape(-1, _BLOCK)
    earlier = (labels[:, :, None] == labels[:, None]) & jnp.tri(_BLOCK, dtype=bool)[None]
    sums = masked(earlier, values).sum(axis=2)
    if len(sums) > 1:
        ends = running_sums(sums[:-1, -1], labels[:-1, -1])
        carried = masked(labels[1:] == labels[:-1, -1:], ends[:, None])
        sums += jnp.pad(carried, [(1, 0)] + [(0, 0)] * (sums.ndim - 1))
    return sums.reshape(-1, *rest)[:size]
