"""Rows spread over a mesh of devices, on one host or several."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxprox._checks import as_numbers, float_dtype
from jaxprox._control import vary
from jaxprox._pytree import static
from jaxprox.linalg import _packing, _sparse
from jaxprox.linalg._compressed import Compressed
from jaxprox.linalg._matrix import Matrix, centred_gram, centred_square_sums
from jaxprox.linalg._sparse import SparseMatrix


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
    axes = mesh.axis_names if axis is None else (axis,) if isinstance(axis, str) else tuple(axis)
    sharding = NamedSharding(mesh, PartitionSpec(axes))
    everywhere = math.prod(mesh.shape[name] for name in axes)
    here = len(set(map(str, sharding.addressable_devices_indices_map((everywhere,)).values())))
    rows = _packing.to_scipy(rows) if _packing.is_jax_sparse(rows) else rows
    sparse = _packing.is_scipy_sparse(rows)
    rows = rows if sparse else np.asarray(as_numbers(rows, "rows"))
    shapes = _from_every_process(rows.shape, mesh)
    if rows.ndim == 0 or np.any(shapes != shapes[0]) or rows.shape[0] % here:
        raise ValueError(
            f"rows must have one shape in every process, and split evenly over {here} devices, "
            f"but the shapes are {shapes.tolist()}. Add rows with a sample_weight of 0."
        )
    if not sparse:
        return jax.make_array_from_process_local_data(sharding, np.array(rows))

    dtype, height = float_dtype(rows.dtype), rows.shape[0] // here
    rows = _packing.canonical_scipy(rows, dtype).tocsr()
    blocks = [rows[start : start + height] for start in range(0, rows.shape[0], height)]
    entries = int(_from_every_process([max(block.nnz for block in blocks)], mesh).max())

    def packed(blocks: list[Any]) -> Compressed:
        def place(*parts: np.ndarray) -> Array:
            return jax.make_array_from_process_local_data(sharding, np.stack(parts))

        return jax.tree.map(place, *(_packing.from_scipy(b, dtype, entries) for b in blocks))

    keep_rows = _sparse.keeps_rows(height * everywhere, rows.shape[1])
    by_columns, by_rows = packed([b.tocsc() for b in blocks]), packed(blocks) if keep_rows else None
    return ShardedSparseMatrix(SparseMatrix._of(by_columns, by_rows), mesh.abstract_mesh, axes)


def _from_every_process(numbers: Any, mesh: Mesh) -> np.ndarray:
    if not mesh.is_multi_process:
        return np.array([numbers])
    from jax.experimental.multihost_utils import process_allgather

    return np.asarray(process_allgather(np.array(numbers)))


class ShardedSparseMatrix(Matrix):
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

    def _astype(self, dtype: Any) -> "ShardedSparseMatrix":
        return self._replace(blocks=self.blocks._astype(dtype))

    def _square_sums(self, weights: Array, centre: bool) -> Array:
        sums = self._each(_block_square_sums, weights, summed=True)
        return centred_square_sums(self, sums, weights) if centre else sums

    def _gram_cost(self) -> float:
        return self.blocks._gram_cost()

    def _gram(self, weights: Array, centre: bool) -> Array:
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


_block_square_sums = partial(SparseMatrix._square_sums, centre=False)
_block_gram = partial(SparseMatrix._gram, centre=False)
