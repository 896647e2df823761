"""What the layers above may ask of a design matrix."""

from typing import Any, ClassVar, Protocol, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._base import Axes, Flag, Struct, as_floats, inexact_dtype
from jaxprox._engine import CsrView, call, kernel


class Matrix(Struct):
    """An n × p matrix. Products take a vector, or a matrix with one column per target."""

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

    def __matmul__(self, x: Any) -> Any:
        """`X @ x`, for a real or complex array."""
        if not self._takes((x := as_floats(x)).shape):
            raise ValueError(f"A matrix of shape {self.shape} cannot multiply shape {x.shape}.")
        dtype = inexact_dtype(self.dtype, x.dtype)
        return (self if dtype == self.dtype else self._astype(dtype)).matvec(x.astype(dtype))

    def _takes(self, shape: tuple[int, ...]) -> bool:
        """Whether `matvec` does."""
        return len(shape) in (1, 2) and shape[0] == self.shape[1]

    def _design(self) -> "Design":
        raise NotImplementedError

    def _astype(self, dtype: Any) -> Self:
        return jax.tree.map(
            lambda a: a.astype(dtype) if jnp.issubdtype(a.dtype, jnp.inexact) else a, self
        )


class ColumnReader(Protocol):
    """The columns of a matrix, for a method that visits one at a time."""

    def column(self, number: Array) -> Array:
        """One of them as a dense vector."""

    def csr(self) -> CsrView:
        """The rows of the transpose."""


class Design(Matrix):
    """A matrix with all that solvers ask of it, which a public class keeps out of a user's sight.

    The methods from `csr` on are offered only if `is_held`, which says that the entries can
    be read and lie in one piece.
    """

    is_held: ClassVar[bool] = False

    def _design(self) -> "Design":
        return self

    def exposed(self, axes: Axes) -> Matrix:
        """The same matrix with every array that it uses as a leaf, for operands along `axes`."""
        return self

    def prepared(self) -> Matrix:
        """The same matrix, with whatever many products with it would each work out."""
        return self

    def valid(self) -> Flag:
        """Whether its two products belong together. Concrete bad ones raise instead."""
        return True

    def gains_from_blocks(self) -> bool:
        """Whether a CPU multiplies by many vectors far faster at once than one by one."""
        return False

    def cheap_columns(self) -> int:
        """How many columns a working set can hold at little cost beside that of a product."""
        return 0

    def square_sums(self, weights: Array, centre: bool) -> Array | None:
        """`Σ_i w_i (X_ij − m_j)²`, or None if entries cannot be read.

        `m` is the weighted column mean if `centre`, and otherwise zero. A constant column gets a
        small positive value in place of rounding noise.
        """
        return None

    def gram_cost(self) -> float:
        """The time of `gram` in units of one product; infinite if it is not offered."""
        return float("inf")

    def gram(self, weights: Array, centre: bool) -> Array:
        """The weighted Gram matrix of all columns, whose diagonal is about `square_sums`."""
        return (_centred_gram if centre else _plain_gram)(self, weights)

    def _wide_gram(self, weights: Array, centre: bool) -> Array:
        raise NotImplementedError

    def csr(self) -> CsrView:
        """The arrays as they are stored: compressed columns, or dense rows."""
        raise NotImplementedError

    def on_host(self) -> Any:
        """A concrete matrix as NumPy or SciPy holds it."""
        raise NotImplementedError

    def by_columns(self) -> ColumnReader:
        raise NotImplementedError

    def take_rows(self, rows: Array) -> "Design":
        """Some rows, whose numbers are distinct and in order."""
        raise NotImplementedError

    def capacity(self) -> int:
        """How many columns to copy for a working set, or 0 if a copy would gain too little."""
        return 0

    def take_columns(self, columns: Array, used: Array) -> "Design":
        """The `columns` that are `used`, and zeros in place of the others."""
        raise NotImplementedError

    def matvec_on_engine(self, x: Array) -> Array:
        """`matvec` for a program that runs only beside the engine, and is to compile at once."""
        return call("matvec", X=self._astype(x.dtype), x=x)

    def matvec_of(self, x: Array, chosen: Array) -> Array:
        """`matvec` of a vector that is zero off the mask `chosen`. The engine reads only those."""
        return chosen_matvec(self, chosen, x)

    def rmatvec_of(self, r: Array, chosen: Array) -> Array:
        """`rmatvec` of a vector at the mask `chosen`, and zero elsewhere."""
        return chosen_rmatvec(self, chosen, r)


def design_of(X: Matrix) -> Design:
    return X._design()


@kernel(lambda X, chosen, x: call("matvec", X=X._astype(x.dtype), chosen=chosen, x=x))
def chosen_matvec(X: Any, chosen: Array | None, x: Array) -> Array:
    return X._wide_matvec(x)


@kernel(lambda X, chosen, r: call("rmatvec", X=X._astype(r.dtype), chosen=chosen, r=r))
def chosen_rmatvec(X: Any, chosen: Array | None, r: Array) -> Array:
    return X._wide_rmatvec(r) if chosen is None else jnp.where(chosen, X._wide_rmatvec(r), 0)


def _gram_kernel(centre: bool) -> Any:
    on_engine = kernel(lambda X, weights: call("gram", X=X, weights=weights, centred=centre))
    return on_engine(lambda X, weights: X._wide_gram(weights, centre))


_plain_gram, _centred_gram = _gram_kernel(False), _gram_kernel(True)


def finite_squares(entries: Array) -> Array:
    """An overflow in a row of weight zero must not turn a sum into NaN."""
    return jnp.minimum(entries**2, jnp.finfo(entries.dtype).max)


def centred_square_sums(X: Matrix, sums: Array, weights: Array) -> Array:
    return _above_cancellation(sums, X.rmatvec(weights) ** 2 / weights.sum(axis=0, keepdims=True))


def centred_gram(X: Matrix, gram: Array, weights: Array) -> Array:
    sums = X.rmatvec(weights) / jnp.sqrt(weights.sum())
    diagonal = _above_cancellation(jnp.diag(gram), sums**2)
    return jnp.fill_diagonal(gram - jnp.outer(sums, sums), diagonal, inplace=False)


def _above_cancellation(whole: Array, part: Array) -> Array:
    """`whole − part`, but no smaller than the rounding error of that difference."""
    return jnp.maximum(whole - part, 32 * jnp.finfo(whole.dtype).eps * whole)
