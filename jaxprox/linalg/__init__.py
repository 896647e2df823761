"""The design matrix behind one small interface: dense, sparse or matrix-free."""

from jaxprox._stored import keep_pickles as _keep_pickles
from jaxprox.linalg._operator import LinearOperator
from jaxprox.linalg._replication import Replication
from jaxprox.linalg._sharded import shard_rows
from jaxprox.linalg._sparse import SparseMatrix

__all__ = ["LinearOperator", "Replication", "SparseMatrix", "shard_rows"]

_keep_pickles(__name__)
