"""The order in which a sweep inside a kernel visits coordinates."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._control import fori_loop
from jaxprox._pytree import Struct
from jaxprox.linalg._equilibrate import scramble
from jaxprox.linalg._kernel import read, write

# Primes above any size, so that each is a stride that visits every position once.
_STRIDES = np.array([
    2272212871, 2286894551, 2446049929, 2776532053, 2850562469, 2869660691, 2962882037, 3005787401,
    3304030187, 3319642237, 3426867649, 3738866393, 3927423407, 3960419417, 4001430089, 4213800203,
], np.uint32)  # fmt: skip


class Order(Struct):
    """The first `size` of `indices`, or of all coordinates; shuffled each sweep if there is a seed.

    A fixed order is several times slower where all columns share a component, as word counts do.
    """

    indices: Array | None
    size: Array
    seed: Array | None

    def start_and_stride(self, sweep: Array) -> tuple[Array, Array]:
        if self.seed is None:
            return jnp.uint32(0), jnp.uint32(1)
        bits = scramble(self.seed + sweep.astype(jnp.uint32))
        size = jnp.maximum(self.size, 1).astype(jnp.uint32)
        return (bits >> 8) % size, read(jnp.asarray(_STRIDES), bits % len(_STRIDES)) % size

    def at(self, position: Array) -> Array:
        position = position.astype(jnp.int32)
        return position if self.indices is None else read(self.indices, position)

    def loop(self, sweep: Array, visit: Callable[[Array, Any], Any], carry: Any) -> Any:
        """`carry = visit(coordinate, carry)` for each coordinate of one sweep."""
        first, stride = self.start_and_stride(sweep)

        def turn(_: Array, at: tuple[Array, Any]) -> tuple[Array, Any]:
            return self.after(at[0], stride), visit(self.at(at[0]), at[1])

        return fori_loop(jnp.int32(0), self.size, turn, (first, carry))[1]

    def rewrite(
        self, sweep: Array, visit: Callable[[Array, Array, Any], Any], x: Array, carry: Any
    ) -> tuple[Array, Any]:
        """`x[j], carry = visit(j, x[j], carry)` for each coordinate `j` of one sweep."""
        first, stride = self.start_and_stride(sweep)

        def turn(_: Array, at: tuple[Any, ...]) -> tuple[Any, ...]:
            position, current, x, carry = at
            j, position = self.at(position), self.after(position, stride)
            value, carry = lax.optimization_barrier(visit(j, current, carry))
            x = write(x, j, value)
            # The next value is read after the write and carried, or XLA copies `x` every turn.
            return position, read(x, self.at(position)), x, carry

        start = first, read(x, self.at(first)), x, carry
        return fori_loop(jnp.int32(0), self.size, turn, start)[2:]

    def after(self, position: Array, stride: Array) -> Array:
        ahead = position + stride
        return jnp.minimum(ahead, ahead - self.size.astype(jnp.uint32))  # wraps around
