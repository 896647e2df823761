"""What a loss may ask of its design matrix."""

from collections.abc import Callable
from typing import Any, ClassVar, Protocol

import jax.numpy as jnp
from jax import Array

from jaxprox._control import Axes
from jaxprox._engine import Entries
from jaxprox._pytree import Struct

# A function of arrays with one row per sample, which it reads through its argument.
Terms = Callable[[Callable[[Array], Array]], Array]


class Lines(Protocol):
    """Columns, for use inside a kernel."""

    def dot_terms(self, line: Array, terms: Terms) -> Array:
        """The inner product with `terms`, which are worked out only where the line has entries."""

    def add(self, line: Array, scale: Array, vector: Array) -> Array:
        """`vector + scale · line`, at no cost where `scale` is zero."""


class Matrix(Struct):
    """An n × p matrix. Products take a vector, or a matrix with one column per target."""

    _has_entries: ClassVar[bool] = False

    @property
    def shape(self) -> tuple[int, int]:
        raise NotImplementedError

    @property
    def dtype(self) -> Any:
        raise NotImplementedError

    def matvec(self, x: Array) -> Array:
        """`X @ x`."""
        raise NotImplementedError

    def rmatvec(self, r: Array) -> Array:
        """`X.T @ r`."""
        raise NotImplementedError

    def _astype(self, dtype: Any) -> "Matrix":
        raise NotImplementedError

    def _exposed(self, axes: Axes) -> "Matrix":
        """The same matrix with every array that it uses as a leaf, for operands along `axes`."""
        return self

    def _for_engine(self) -> Entries | None:
        """The entries, if they are held in one piece."""
        return None

    def _square_sums(self, weights: Array, centre: bool) -> Array | None:
        """`Σ_i w_i (X_ij − m_j)²`, or None if entries cannot be read.

        `m` is the weighted column mean if `centre`, and otherwise zero. A constant column gets a
        small positive value in place of rounding noise.
        """
        return None

    def _take_rows(self, rows: Array) -> "Matrix":
        """Some rows, whose numbers are distinct and in order. Only if `_has_entries`."""
        raise NotImplementedError

    def _by_columns(self) -> "Lines":
        """The columns, for loops that visit one at a time. Only if `_has_entries`."""
        raise NotImplementedError

    def _gains_from_blocks(self) -> bool:
        """Whether a CPU multiplies by many vectors far faster at once than one by one."""
        return False

    def _gram_cost(self) -> float:
        """The time of `_gram` in units of one product; infinite if it is not offered."""
        return float("inf")

    def _gram(self, weights: Array, centre: bool) -> Array:
        """The weighted Gram matrix of all columns, whose diagonal is `_square_sums`."""
        raise NotImplementedError


def centred_square_sums(X: Matrix, sums: Array, weights: Array) -> Array:
    return above_cancellation(sums, X.rmatvec(weights) ** 2 / weights.sum(axis=0, keepdims=True))


def centred_gram(X: Matrix, gram: Array, weights: Array) -> Array:
    sums = X.rmatvec(weights) / jnp.sqrt(weights.sum())
    diagonal = above_cancellation(jnp.diag(gram), sums**2)
    return jnp.fill_diagonal(gram - jnp.outer(sums, sums), diagonal, inplace=False)


def above_cancellation(whole: Array, part: Array) -> Array:
    """`whole − part`, but no smaller than the rounding error of that difference."""
    return jnp.maximum(whole - part, 32 * jnp.finfo(whole.dtype).eps * whole)
