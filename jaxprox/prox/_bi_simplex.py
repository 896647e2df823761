"""The projection onto two simplices of equal, bounded mass."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxprox._base import while_loop
from jaxprox.prox._common import as_real_floats, as_threshold


def bi_simplex(x: ArrayLike, positive: ArrayLike, total: ArrayLike = 1.0) -> Array:
    """The projection onto `x_P ≥ 0, x_N ≤ 0, Σ x_P = −Σ x_N ≤ total`.

    `P` holds the entries where the mask `positive` is true, and `N` the others. If either is
    empty, the result is zero.

    >>> bi_simplex([2.0, -1.0, -0.5, 1.0], [True, False, False, False]).tolist()
    [1.0, -0.75, -0.25, 0.0]

    Reference: Yan, "Sublinear-Time Learning and Inference for High-Dimensional Models", (2.16).
    """
    x, positive = as_real_floats(x, "A simplex needs"), jnp.asarray(positive)
    if positive.shape != x.shape or positive.dtype != bool:
        raise ValueError(
            f"positive must be booleans of shape {x.shape}, not {positive.dtype} of shape "
            f"{positive.shape}."
        )
    total = as_threshold(total, x, "total").reshape(())
    if x.size == 0:
        return x
    flat = positive.ravel()
    projected = jax.jit(balanced)(x.ravel(), flat, ~flat, total).reshape(x.shape)
    return jnp.where(jnp.isnan(x).any(), jnp.nan, projected)


def balanced(x: Array, positive: Array, negative: Array, total: Array) -> Array:
    """`bi_simplex` of a vector, with zeros where neither mask holds.

    Each side is `max(|x| − its level, 0)`. Variable fixing (Bitran and Hax 1981) drops the entries
    below their level until none is left, which needs no sort. While the bound on the mass is slack
    the two levels move against each other, so only the side that violates more may drop its own.
    """
    sides = positive, negative
    values = jnp.where(positive, x, -x)
    # Measured from each side's top, a small total is not lost beside large values.
    fixed = lax.stop_gradient(values)
    tops = [fixed[jnp.argmax(jnp.where(side, fixed, -jnp.inf))] for side in sides]
    depths = values - jnp.where(positive, tops[0], tops[1])

    def by_side(terms: Array, kept: Array) -> list[Array]:
        return [jnp.where(side & kept, terms, 0).sum() for side in sides]

    def excess(depths: Array, total: Array, kept: Array) -> tuple[Array, Array]:
        sizes, sums = by_side(jnp.ones_like(x), kept), by_side(depths, kept)
        p, n = (jnp.maximum(size, 1) for size in sizes)
        free = (sums[0] / p + sums[1] / n + (tops[0] + tops[1])) / (1 / p + 1 / n)
        mass = jnp.where(free < total, free, total)
        levels = jnp.where(positive, (sums[0] - mass) / p, (sums[1] - mass) / n)
        return jnp.where(kept & (sizes[0] * sizes[1] > 0), depths - levels, 0), free >= total

    def drop(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        kept, _ = carry
        over, full = excess(*lax.stop_gradient((depths, total)), kept)
        below = by_side(-over, over < 0)
        sure = full | (positive == (below[0] >= below[1]))
        return kept & ~(sure & (over < 0)), below[0] + below[1] > 0

    # No entry further than this below its top can stay. That rules out masked ones.
    reach = jnp.minimum(lax.stop_gradient(total), tops[0] + tops[1])
    start = (positive | negative) & (depths >= -reach), jnp.bool_(True)
    kept = while_loop(lambda carry: carry[1], drop, start)[0]
    over = excess(depths, total, kept)[0]
    return jnp.where(positive, over, 0 - over)
