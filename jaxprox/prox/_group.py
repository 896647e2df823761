"""Operators on disjoint groups.

`groups` holds one integer or string per entry of `x` or per row of it, in any order; None makes
each row a group. A threshold per group follows the increasing order of the labels.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxprox._base import as_floats
from jaxprox.prox._common import as_threshold, scaled, shrink_factor
from jaxprox.prox._elementwise import l1
from jaxprox.prox._level import water_level
from jaxprox.prox._partition import Partition


def group_l2(x: ArrayLike, t: ArrayLike, groups: Any) -> Array:
    """`x_g · max(1 − t_g / ‖x_g‖₂, 0)`: the prox of `Σ_g t_g ‖x_g‖₂`.

    Args:
        t: A number, or one per group in increasing order of the labels.
        groups: An integer or a string per entry or per row of `x`. None makes each row a group.

    >>> group_l2([0.0, 0.0, 3.0, 4.0], 2.5, [0, 0, 1, 1]).tolist()
    [0.0, 0.0, 1.5, 2.0]

    Reference: Chen, "A Fast Reduced-Space Algorithmic Framework for Sparse Optimization", §6.2.
    """
    x = as_floats(x)
    partition = Partition.of(x, groups)
    t = partition.per_group(as_threshold(t, x), "t")
    return scaled(x, partition.spread(_shrink_factors(x, t, partition), x))


@jax.custom_jvp
@jax.jit
def _shrink_factors(x: Array, t: Array, partition: Partition) -> Array:
    # A norm far from `t` gives 0 or 1 whatever it is, which saves a pass over `x`.
    return shrink_factor(partition.norms_near(t, x), t)


@_shrink_factors.defjvp
def _shrink_factors_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    def factors(x: Array, t: Array) -> Array:
        return shrink_factor(primals[2].norms(x), t)

    return jax.jvp(factors, primals[:2], tangents[:2])


def group_linf(x: ArrayLike, t: ArrayLike, groups: Any) -> Array:
    """`x_g − l1_ball(x_g, t_g)`: the prox of `Σ_g t_g ‖x_g‖∞`. Arguments as in `group_l2`.

    >>> group_linf([3.0, -2.0, 0.5], 2.0, [0, 0, 1]).tolist()
    [1.5, -1.5, 0.0]

    Reference: Chen, "A Fast Reduced-Space Algorithmic Framework for Sparse Optimization", §6.2.
    """
    x = as_floats(x)
    partition = Partition.of(x, groups)
    t = partition.per_group(as_threshold(t, x), "t")
    return _cut_groups(x, t, partition)


@jax.jit
def _cut_groups(x: Array, t: Array, partition: Partition) -> Array:
    vanishes = (partition.sum(jnp.abs(x)) <= t) & (t > 0)
    base, rest, above = water_level(jnp.abs(x), jnp.where(vanishes, 0, t), partition)
    cut = jnp.where(above & (x != 0), scaled(jnp.sign(x), jnp.maximum(base + rest, 0)), x)
    return jnp.where(partition.spread(vanishes, x), 0, cut)


def sparse_group(x: ArrayLike, t_l1: ArrayLike, t_group: ArrayLike, groups: Any) -> Array:
    """`group_l2(l1(x, t_l1), t_group)`: the prox of `Σ_j t_l1,j |x_j| + Σ_g t_group,g ‖x_g‖₂`.

    >>> sparse_group([4.0, 5.0, 0.5], 1.0, 2.5, [0, 0, 0]).tolist()
    [1.5, 2.0, 0.0]

    Reference: Simon, Friedman, Hastie and Tibshirani, "A Sparse-Group Lasso".
    """
    return group_l2(l1(x, t_l1), t_group, groups)
