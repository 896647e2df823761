"""Harrell's concordance index, in NumPy or JAX."""

from typing import Any

from jaxprox._base import inspectable


def concordance(risks: Any, time: Any, event: Any, weights: Any, strata: Any, start: Any) -> Any:
    """The share of the pairs of an event and a row that outlived it in which that has less risk.

    Going back in time, each row adds its weight at its `time` and takes it away at its `start`, and
    each event asks what is there. So any set of rows sums to zero, and one cumulative sum serves
    all the sets that share the leading bits of a rank.
    """
    xp, none = inspectable(risks)[0], 0 * weights
    turns = xp.concatenate(
        [xp.where(event, 2, 0), xp.ones(len(time), int), xp.zeros(len(time), int)]
    )
    order = xp.lexsort((turns, -xp.concatenate([time, time, start]), xp.tile(strata, 3)))
    ranks = xp.tile(xp.searchsorted(xp.sort(risks), risks), 3)[order]
    added = xp.concatenate([weights, none, -weights])[order]
    asking = xp.concatenate([none, xp.where(event, weights, 0), none])[order]

    def pairs(sets: Any, added: Any, asking: Any) -> Any:
        by_set = xp.argsort(sets, stable=True)
        return (asking[by_set] * added[by_set].cumsum()).sum()

    found = pairs(ranks, added, asking) / 2
    for bit in range(len(risks).bit_length()):
        high = (ranks >> bit) % 2 == 1
        found += pairs(ranks >> (bit + 1), xp.where(high, 0, added), xp.where(high, asking, 0))
    total = (asking * added.cumsum()).sum()
    rounding = 4 * xp.finfo(total.dtype).eps * asking.sum() * weights.sum()
    return found / xp.where(total > rounding, total, xp.nan)
