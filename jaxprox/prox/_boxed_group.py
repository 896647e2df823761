"""The prox of a group norm within a box. Each group takes a search in one number."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._base import fori_loop, vary, varying_axes
from jaxprox.prox._partition import Partition


def boxed_group_l2(x: Array, t: Array, groups: Partition, lower: Array, upper: Array) -> Array:
    """`clip(x r / (r + t))`, where each group's `r` is the norm of that result."""
    # A derivative of the search stores its bounds, where `jax.debug_infs` would see an infinity.
    largest = jnp.finfo(x.dtype).max
    finite_box = jnp.maximum(lower, -largest), jnp.minimum(upper, largest)
    holds_zero = groups.max(jnp.maximum(lower, -upper).clip(0)) == 0
    vanishes = jnp.isinf(t) | (holds_zero & (groups.norms(unblocked(x, lower, upper)) <= t))
    free, t = vanishes & (t == 0), jnp.where(vanishes, 0, t)

    def at(norm: Array, box: tuple[Array, Array] = finite_box) -> Array:
        # The factor is applied as two roots, since it can be too small for a float itself.
        norm = jnp.where(vanishes, 1, norm)
        root = jnp.where(vanishes & ~free, 0, jnp.sqrt(norm) / jnp.sqrt(norm + t))
        root = groups.spread(root, x)
        return jnp.clip(lax.optimization_barrier(x * root) * root, *box)

    def excess(norm: Array) -> Array:
        found = groups.norms_near(lax.stop_gradient(norm), at(norm))
        return jnp.where(vanishes, 0, found) - norm

    def solve(excess: Callable[[Array], Array], most: Array) -> Array:
        return _last_positive(excess, jnp.full_like(most, jnp.finfo(x.dtype).tiny), most)

    most = lax.stop_gradient(groups.norms(jnp.clip(x, *finite_box)))
    most = vary(most, varying_axes(most, t))
    norm = lax.custom_root(excess, most, solve, lambda g, y: y / g(jnp.ones_like(y)))
    return at(norm, (lower, upper))


def boxed_group_linf(x: Array, t: Array, groups: Partition, lower: Array, upper: Array) -> Array:
    """Cut each group off at the lowest level that takes at most `t` from its unbounded entries."""
    sizes, floor = jnp.abs(x), groups.max(jnp.maximum(lower, -upper).clip(0))
    reach = jnp.minimum(sizes, jnp.where(x > 0, upper, -lower))
    fixed_sizes, fixed_reach, fixed_t, *ends = lax.stop_gradient(
        (sizes, reach, t, floor, groups.max(reach))
    )

    def excess(level: Array) -> Array:
        level = groups.spread(level, x)
        return groups.sum(jnp.where(fixed_reach > level, fixed_sizes - level, 0)) - fixed_t

    # The entries that are cut give the level exactly, and with it its derivatives.
    cut = reach > groups.spread(_last_positive(excess, ends[0], jnp.maximum(*ends)), x)
    number = jnp.maximum(groups.sum(cut.astype(x.dtype)), 1)
    level = (groups.sum(jnp.where(cut, sizes, 0)) - t) / number
    first_edge = -groups.max(jnp.where(cut, -reach, -jnp.inf))
    level = groups.spread(jnp.maximum(jnp.minimum(level, first_edge), floor), x)
    capped = jnp.where(groups.spread(t == 0, x), x, jnp.clip(x, -level, level))
    return jnp.clip(capped, lower, upper)


def unblocked(x: Array, lower: Array, upper: Array) -> Array:
    """`x`, with zero wherever the bounds rule out its sign."""
    return jnp.where(((x > 0) & (upper <= 0)) | ((x < 0) & (lower >= 0)), 0, x)


def _last_positive(function: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Bisection, for a function that changes its sign once, from positive, and `low ≥ 0`.

    Geometric means find the exponent, so the result is accurate at any scale.
    """
    info = jnp.finfo(low.dtype)

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        geometric = jnp.sqrt(jnp.maximum(low, info.tiny)) * jnp.sqrt(high)
        middle = jnp.where(high / 2 > low, geometric, low + (high - low) / 2)
        below = function(middle) > 0
        return jnp.where(below, middle, low), jnp.where(below, high, middle)

    return fori_loop(0, info.nexp + info.nmant + 1, halve, (low, high))[0]
