"""Rows spread over a mesh of devices, on one host or several."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxprox._base import (
    aligned_empty,
    as_numbers,
    float_dtype,
    is_mapped,
    refuse_categories,
    static,
    vary,
)
from jaxprox._engine import by_form
from jaxprox.linalg._dense import DenseMatrix
from jaxprox.linalg._matrix import Design, centred_gram, centred_square_sums, design_of
from jaxprox.linalg._packing import (
    canonical_scipy,
    from_scipy,
    is_jax_sparse,
    is_scipy_sparse,
    to_scipy,
)
from jaxprox.linalg._sparse import SparseMatrix, sparse_matrix


def shard_rows(rows: Any, mesh: Mesh, axis: str | tuple[str, ...] | None = None) -> Any:
    """`X`, `y` or sample weights, split by rows over the devices of `mesh`.

    Under `jax.distributed` each process passes only its own rows, as many as every other, and
    gets the matrix of all. A dense result is an ordinary `jax.Array`.

    Args:
        rows: An array, or a SciPy sparse, BCOO or BCSR matrix. Not traced.
        axis: The mesh axis or axes to split along; all by default.

    >>> import jax, numpy as np
    >>> mesh = jax.make_mesh((2,), ("rows",))
    >>> [shard.data.shape for shard in shard_rows(np.ones((6, 5)), mesh).addressable_shards]
    [(3, 5), (3, 5)]

    Reference: Chen, "A Fast Reduced-Space Algorithmic Framework for Sparse Optimization",
    chapter 7.
    """
    refuse_categories(rows)
    rows = to_scipy(rows) if is_jax_sparse(rows) else rows
    rows = rows if is_scipy_sparse(rows) else np.asarray(as_numbers(rows, "rows"))
    shapes = from_every_process(rows.shape, mesh)
    placement = RowPlacement.of(mesh, axis, rows.shape[0] if rows.ndim else 0)
    if rows.ndim == 0 or np.any(shapes != shapes[0]) or rows.shape[0] % len(placement.starts):
        raise ValueError(
            "rows must have one shape in every process, and split evenly over "
            f"{len(placement.starts)} devices, but the shapes are {shapes.tolist()}. Use "
            "loss.sharded(mesh), which adds rows with a sample_weight of 0."
        )
    return placement.matrix(rows) if is_scipy_sparse(rows) else placement.place(rows)


class RowPlacement(NamedTuple):
    """Blocks of equal height, one for each device. This process fills those at `starts`."""

    sharding: NamedSharding
    axes: tuple[str, ...]
    starts: list[int]
    height: int

    @staticmethod
    def of(mesh: Mesh, axis: str | tuple[str, ...] | None, own_rows: int) -> "RowPlacement":
        axes = (
            mesh.axis_names if axis is None else (axis,) if isinstance(axis, str) else tuple(axis)
        )
        sharding = NamedSharding(mesh, PartitionSpec(axes))
        places = sharding.addressable_devices_indices_map((math.prod(map(mesh.shape.get, axes)),))
        starts = sorted({index[0].start or 0 for index in places.values()})  # type: ignore[index]
        height = from_every_process(-(-own_rows // len(starts)), mesh).max()
        return RowPlacement(sharding, axes, starts, int(height))

    @property
    def num_rows(self) -> int:
        return self.height * math.prod(self.sharding.mesh.shape[name] for name in self.axes)

    def place(self, rows: np.ndarray, padding: Any = 0) -> Array:
        """A block is a copy, unless it is part of a memory-mapped file or of a JAX array."""

        def block(index: Any) -> np.ndarray:
            first = self.height * self.starts.index((index[0].start or 0) // max(self.height, 1))
            own = rows[first : first + self.height]
            if len(own) == self.height and (is_mapped(own) or isinstance(rows.base, memoryview)):
                return own
            filled = aligned_empty((self.height, *rows.shape[1:]), rows.dtype)
            filled[: len(own)], filled[len(own) :] = own, padding
            return filled

        shape = self.num_rows, *rows.shape[1:]
        places = self.sharding.addressable_devices_indices_map(shape).items()
        blocks = [jax.device_put(block(index), device) for device, index in places]
        return jax.make_array_from_single_device_arrays(shape, self.sharding, blocks)

    def matrix(self, rows: Any) -> Design:
        if not is_scipy_sparse(rows):
            return DenseMatrix(self.place(rows))
        dtype, mesh, height = float_dtype(rows.dtype), self.sharding.mesh, self.height
        rows = canonical_scipy(rows, dtype).tocsr(copy=True)
        rows.resize(height * len(self.starts), rows.shape[1])
        blocks = [rows[start : start + height].tocsc() for start in range(0, rows.shape[0], height)]
        entries = int(from_every_process(max(block.nnz for block in blocks), mesh).max())
        owners = by_form(on_engine=False, in_jax=True, mesh=mesh)
        parts = (from_scipy(block, dtype, entries, owners=owners) for block in blocks)
        columns = jax.tree.map(lambda *own: self._replace(height=1).place(np.stack(own)), *parts)
        return ShardedSparseMatrix(sparse_matrix(columns), mesh.abstract_mesh, self.axes)


def from_every_process(numbers: Any, mesh: Any) -> np.ndarray:
    if not mesh.is_multi_process:
        return np.array([numbers])
    from jax.experimental.multihost_utils import process_allgather

    return np.asarray(process_allgather(np.array(numbers)))


class ShardedSparseMatrix(Design):
    """One sparse block of rows per device. The compiler cannot split a sparse product itself.

    Attributes:
        blocks: Its arrays have a leading axis, which is sharded along `axes`.
    """

    blocks: SparseMatrix
    mesh: Any = static()
    axes: tuple[str, ...] = static()

    def __repr__(self) -> str:
        return f"ShardedSparseMatrix(shape={self.shape}, dtype={self.dtype}, axes={self.axes})"

    @property
    def shape(self) -> tuple[int, int]:
        height, columns = self.blocks.shape
        return height * math.prod(self.mesh.shape[name] for name in self.axes), columns

    @property
    def dtype(self) -> Any:
        return self.blocks.dtype

    def matvec(self, x: Array) -> Array:
        return self._each(SparseMatrix.matvec, x, summed=False)

    def rmatvec(self, r: Array) -> Array:
        return self._each(SparseMatrix.rmatvec, r, summed=True)

    def times_columns(self, factors: Array) -> "ShardedSparseMatrix":
        scaled = jax.vmap(lambda block: block.times_columns(factors))(self.blocks._columns)
        return self._replace(blocks=self.blocks._replace(_columns=scaled))

    def square_sums(self, weights: Array, centre: bool) -> Array:
        sums = self._each(_block_square_sums, weights, summed=True)
        return centred_square_sums(self, sums, weights) if centre else sums

    def gram_cost(self) -> float:
        return 2 + self.shape[1] / 16

    def gram(self, weights: Array, centre: bool) -> Array:
        gram = self._each(_block_gram, weights, summed=True)
        return centred_gram(self, gram, weights) if centre else gram

    @partial(jax.jit, static_argnames=("function", "summed"))
    def _each(
        self, function: Callable[[SparseMatrix, Array], Array], operand: Array, summed: bool
    ) -> Array:
        """Map a whole operand to split results; or, if `summed`, a split one to their sum."""

        def on_device(blocks: SparseMatrix, operand: Array) -> Array:
            block = jax.tree.map(lambda leaf: jnp.squeeze(leaf, 0), blocks)
            result = function(block, vary(operand, frozenset(self.axes)))
            return lax.psum(result, self.axes) if summed else result

        split, whole = PartitionSpec(self.axes), PartitionSpec()
        source, target = (split, whole) if summed else (whole, split)
        mesh = jax.sharding.get_abstract_mesh()
        mesh = self.mesh if mesh.empty else mesh
        with jax.sharding.use_abstract_mesh(mesh):
            if mesh.explicit_axes:
                operand = jax.sharding.reshard(operand, source)
            mapped = jax.shard_map(on_device, in_specs=(split, source), out_specs=target, mesh=mesh)
            return mapped(self.blocks, operand)


def _block_square_sums(block: SparseMatrix, weights: Array) -> Any:
    return design_of(block).square_sums(weights, False)


def _block_gram(block: SparseMatrix, weights: Array) -> Array:
    return design_of(block).gram(weights, False)
