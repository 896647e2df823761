"""Operators that act on each entry alone. Their parameters broadcast against `x`."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxprox._base import as_floats, as_reals, inspectable, is_traced, require
from jaxprox.prox._common import as_real_floats, as_threshold, of_one_rank, scaled, shrink_factor


def l1(x: ArrayLike, t: ArrayLike, *, nonnegative: bool = False) -> Array:
    """Soft thresholding, `sign(x) · max(|x| − t, 0)`: the prox of `Σ t_j |x_j|`.

    A complex entry keeps its phase. With `nonnegative`, the result is also held to `x ≥ 0`.

    >>> l1([-2.0, 0.5, 3.0], 1.0).tolist()
    [-1.0, 0.0, 2.0]

    Reference: Wright, "Optimization Algorithms in Machine Learning".
    """
    x = as_floats(x)
    x, t = of_one_rank(x, as_threshold(t, x))
    if jnp.iscomplexobj(x):
        if nonnegative:
            raise TypeError("nonnegative=True needs a real x.")
        return scaled(x, shrink_factor(jnp.abs(x), t))
    if nonnegative:
        return jnp.where(x <= t, 0, x - t)
    return jnp.where((jnp.abs(x) <= t) & (t > 0), 0, jnp.where(x < 0, x + t, x - t))


def soft_threshold(x: Array, t: Array) -> Array:
    """`l1` for real arrays, in the fewest operations and without checks, for an inner loop."""
    return x - lax.clamp(-t, x, t)


def squared_l2(x: ArrayLike, t: ArrayLike) -> Array:
    """`x / (1 + t)`: the prox of `½ Σ t_j |x_j|²`.

    >>> squared_l2([2.0, -4.0], 1.0).tolist()
    [1.0, -2.0]

    Reference: Parikh and Boyd, "Proximal Algorithms".
    """
    x = as_floats(x)
    x, t = of_one_rank(x, as_threshold(t, x))
    return scaled(x, 1 / (1 + t))


def elastic_net(x: ArrayLike, t_l1: ArrayLike, t_l2: ArrayLike) -> Array:
    """`l1(x, t_l1) / (1 + t_l2)`: the prox of `Σ t_l1 |x_j| + ½ t_l2 |x_j|²`.

    >>> elastic_net([3.0, 0.5], 1.0, 1.0).tolist()
    [1.0, 0.0]

    Reference: Zou and Hastie, "Regularization and Variable Selection via the Elastic Net".
    """
    return squared_l2(l1(x, t_l1), t_l2)


def box(x: ArrayLike, lower: ArrayLike = -jnp.inf, upper: ArrayLike = jnp.inf) -> Array:
    """`min(max(x, lower), upper)`: the projection onto `lower ≤ x ≤ upper`.

    >>> box([-1.0, 0.5, 2.0], 0.0, 1.0).tolist()
    [0.0, 0.5, 1.0]

    Reference: Parikh and Boyd, "Proximal Algorithms".
    """
    x = as_real_floats(x, "A box needs")
    lower, upper = as_reals(lower, "lower"), as_reals(upper, "upper")
    if not is_traced(lower, upper):
        require(inspectable(lower)[1] <= inspectable(upper)[1], "lower must not exceed upper.")
    return _clip(x, lower, upper)


@jax.jit  # hides infinite bounds from `jax.debug_infs`
def _clip(x: Array, lower: Array, upper: Array) -> Array:
    x, lower, upper = of_one_rank(x, jnp.asarray(lower, x.dtype), jnp.asarray(upper, x.dtype))
    return jnp.where(x <= lower, lower, jnp.where(x >= upper, upper, x))
