"""A network's loss as a function of one layer, evaluated in chunks."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._base import PyTree, Struct, static
from jaxprox.losses import FunctionLoss


class Network(Struct):
    """The mean of `loss(params, batch)` over the rows of `data`."""

    params: PyTree
    data: PyTree
    loss: Callable[[PyTree, PyTree], Array] = static()
    chunk_size: int = static()

    @jax.jit
    def __call__(self) -> Array:
        def of(chunk: PyTree) -> Array:
            return FunctionLoss((chunk,), self.loss)(self.params)

        def of_rows(start: Array | int, number: int) -> Array:
            rows = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, number), self.data)
            return of(rows) * (number / n)

        n = len(jax.tree.leaves(self.data)[0])
        if n <= self.chunk_size:
            return of(self.data)
        whole, rest = divmod(n, self.chunk_size)
        # The gradient recomputes each chunk's activations, and so holds only one chunk's.
        of_chunk = jax.checkpoint(lambda k: of_rows(k * self.chunk_size, self.chunk_size))
        total = lax.map(of_chunk, jnp.arange(whole)).sum()
        return total + of_rows(n - rest, rest) if rest else total


class LayerLoss(Struct):
    """The loss in one leaf, as a matrix with a row for each slice along `axis`."""

    network: Network
    leaf: int = static()
    axis: int = static()

    def __call__(self, rows: Array) -> Array:
        return self.network_with(rows)()

    def rows(self) -> Array:
        moved = jnp.moveaxis(jax.tree.leaves(self.network.params)[self.leaf], self.axis, 0)
        return moved.reshape(len(moved), -1)

    def network_with(self, rows: Array) -> Network:
        leaves, structure = jax.tree.flatten(self.network.params)
        old = jnp.moveaxis(leaves[self.leaf], self.axis, 0)
        leaves[self.leaf] = jnp.moveaxis(rows.reshape(old.shape), 0, self.axis).astype(old.dtype)
        return self.network._replace(params=jax.tree.unflatten(structure, leaves))
