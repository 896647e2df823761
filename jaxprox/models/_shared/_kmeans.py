"""Lloyd's method, for points known only through their inner products."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._base import fori_loop, while_loop

_MAX_STEPS = 100


def lloyd(times_gram: Callable[[Array], Array], squares: Array, number: int, key: Array) -> Array:
    """A cluster for each point, from the seeds of k-means++. `squares` is the Gram's diagonal."""

    def distances(members: Array) -> Array:
        """From each point to the mean of each column's members."""
        sizes = members.sum(axis=0, keepdims=True)
        products = times_gram(weights := members / jnp.maximum(sizes, 1))
        found = squares[:, None] - 2 * products + jnp.sum(weights * products, axis=0)[None]
        return jnp.where(sizes > 0, jnp.maximum(found, 0), jnp.inf)

    def seed(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        labels, nearest = carry
        chosen = jax.random.categorical(
            jax.random.fold_in(key, k), jnp.where(k > 0, jnp.log(nearest), 0)
        )
        new = distances(jax.nn.one_hot(chosen, squares.size, dtype=squares.dtype)[:, None])[:, 0]
        return jnp.where(new < nearest, k.astype(jnp.int32), labels), jnp.minimum(new, nearest)

    def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        members = jax.nn.one_hot(carry[0], number, dtype=squares.dtype)
        labels = distances(members).argmin(axis=1).astype(jnp.int32)
        return labels, jnp.any(labels != carry[0]), carry[2] + 1

    none = jnp.zeros(squares.size, jnp.int32), jnp.full_like(squares, jnp.inf)
    start = fori_loop(0, number, seed, none)[0], jnp.bool_(True), jnp.int32(0)
    return while_loop(lambda carry: carry[1] & (carry[2] < _MAX_STEPS), improve, start)[0]
