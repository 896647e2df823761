"""The design matrix behind one small interface: dense, sparse or matrix-free."""

from jaxprox._stored import keep_pickles as _keep_pickles
from jaxprox.linalg._adjoint import is_affine
from jaxprox.linalg._compressed import Compressed
from jaxprox.linalg._convert import as_design, as_matrix, check_matrix, in_dtype, unrounded
from jaxprox.linalg._dense import DenseMatrix
from jaxprox.linalg._matrix import ColumnReader, Design, Matrix, design_of
from jaxprox.linalg._operator import LinearOperator, on_vectors
from jaxprox.linalg._packing import (
    canonical_scipy,
    compress,
    from_entries,
    is_jax_sparse,
    is_scipy_sparse,
    jax_entries,
    padded_size,
    to_scipy,
)
from jaxprox.linalg._replication import Replication, memberships
from jaxprox.linalg._sharded import RowPlacement, from_every_process, shard_rows
from jaxprox.linalg._sparse import SparseMatrix

__all__ = ["LinearOperator", "Replication", "SparseMatrix", "shard_rows"]

_keep_pickles(__name__)
