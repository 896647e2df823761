"""A network's loss as a function of one layer, evaluated in chunks."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._base import PyTree, Struct, jit_on_any_mesh, static
from jaxprox.losses import FunctionLoss
from jaxprox.models.trim._program import Program

_MOST_STORED_BYTES = 2**30


class Chunks(Struct):
    """`number` runs of `size` rows from row `start` on, each with this `weight` in the mean."""

    start: int = static()
    size: int = static()
    number: int = static()
    weight: float = static()

    def rows(self, data: PyTree, k: Array | int) -> PyTree:
        first = self.start + k * self.size
        return jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, first, self.size), data)

    def map(self, function: Callable[[PyTree, Any], Any], data: PyTree, extras: Any = None) -> Any:
        """`function(rows, extra)` of each chunk, stacked as `extras` is."""
        if self.number == 1:
            result = function(self.rows(data, 0), jax.tree.map(lambda a: a[0], extras))
            return jax.tree.map(lambda a: a[None], result)
        # The gradient recomputes each chunk's activations, and so holds only one chunk's.
        of_chunk = jax.checkpoint(lambda at: function(self.rows(data, at[0]), at[1]))
        return lax.map(of_chunk, (jnp.arange(self.number), extras))


class Network(Struct):
    """The mean of `loss(params, batch)` over the rows of `data`."""

    params: PyTree
    data: PyTree
    loss: Callable[[PyTree, PyTree], Array] = static()
    chunk_size: int = static()

    @jax.jit
    def __call__(self) -> Array:
        def of(batch: PyTree, _: None) -> Array:
            return self.batch_loss(self.params, batch)

        return jnp.stack([c.weight * c.map(of, self.data).sum() for c in self.chunks()]).sum()

    def batch_loss(self, params: PyTree, batch: PyTree) -> Array:
        return FunctionLoss((batch,), self.loss)(params)

    def is_mean_of_rows(self, tolerance: float) -> bool:
        """Whether smaller chunks of shuffled rows give the same loss, as for a plain mean."""
        if (n := len(jax.tree.leaves(self.data)[0])) <= self.chunk_size:
            return True
        other = self._replace(chunk_size=self.chunk_size // 2 or 2)
        value, shuffled = self(), _in_order(other, np.random.default_rng(0).permutation(n))
        rounding = 16 * float(jnp.finfo(value.dtype).eps) * abs(float(value))
        return abs(float(shuffled) - float(value)) <= tolerance + rounding

    def chunks(self) -> list[Chunks]:
        """The whole chunks, and the rest of the rows."""
        n = len(jax.tree.leaves(self.data)[0])
        whole, rest = divmod(n, self.chunk_size)
        runs = (0, self.chunk_size, whole), (n - rest, rest, 1)
        return [Chunks(start, size, k, size / n) for start, size, k in runs if size and k]

    def with_leaf(self, leaf: int, value: Array) -> "Network":
        leaves, structure = jax.tree.flatten(self.params)
        leaves[leaf] = value
        return self._replace(params=jax.tree.unflatten(structure, leaves))


@jit_on_any_mesh
def _in_order(network: Network, order: Array) -> Array:
    return network._replace(data=jax.tree.map(lambda a: a[order], network.data))()


class _Part(Struct):
    """Chunks of one size, their program, and their activations if those are stored."""

    constants: list[Array]
    activations: list[Array] | None
    chunks: Chunks = static()
    program: Program = static()

    @staticmethod
    def of(network: Network, leaf: int, chunks: Chunks) -> "_Part":
        program = Program(network.batch_loss, network.params, chunks.rows(network.data, 0), leaf)

        def below() -> list[Array]:
            common = program.constants, network.params
            return chunks.map(lambda batch, _: program.below((*common, batch)), network.data)

        size = sum(a.size * a.dtype.itemsize for a in jax.eval_shape(below))
        fits = size <= _MOST_STORED_BYTES * chunks.number * chunks.weight
        return _Part(program.constants, below() if fits else None, chunks, program)

    def loss(self, network: Network, live: Array | None) -> Array:
        def of(batch: PyTree, stored: list[Array] | None) -> Array:
            inputs = self.constants, network.params, batch
            activations = self.program.below(inputs) if stored is None else stored
            return self.program.above(inputs, activations, live)

        return self.chunks.weight * self.chunks.map(of, network.data, self.activations).sum()


class LayerLoss(Struct):
    """The loss in one leaf, as a matrix with a row for each slice along `axis`.

    Attributes:
        live: A mask like that matrix, off which it will stay zero; or None.
    """

    network: Network
    parts: list[_Part]
    leaf: int = static()
    axis: int = static()
    live: Array | None = None

    @staticmethod
    def of(network: Network, leaf: int, axis: int) -> "LayerLoss":
        """With all that does not depend on the leaf computed now, and not at each call."""
        parts = [_Part.of(network, leaf, chunks) for chunks in network.chunks()]
        return LayerLoss(network, parts, leaf, axis)

    def __call__(self, rows: Array) -> Array:
        network = self.network.with_leaf(self.leaf, self.as_leaf(rows))
        live = None if self.live is None else self.as_leaf(self.live) != 0
        return jnp.stack([part.loss(network, live) for part in self.parts]).sum()

    def as_leaf(self, rows: Array) -> Array:
        old = jnp.moveaxis(jax.tree.leaves(self.network.params)[self.leaf], self.axis, 0)
        return jnp.moveaxis(rows.reshape(old.shape), 0, self.axis).astype(old.dtype)


def as_rows(leaf: Array, axis: int) -> Array:
    return jnp.moveaxis(leaf, axis, 0).reshape(leaf.shape[axis], -1)
