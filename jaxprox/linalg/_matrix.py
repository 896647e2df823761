"""What a loss may ask of its design matrix."""

from typing import Any

from jax import Array

from jaxprox._control import Axes
from jaxprox._pytree import Struct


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

    def _astype(self, dtype: Any) -> "Matrix":
        raise NotImplementedError

    def _exposed(self, axes: Axes) -> "Matrix":
        """The same matrix with every array that it uses as a leaf, for operands along `axes`."""
        return self

    def _square_sums(self, weights: Array, centre: bool) -> Array | None:
        """`Σ_i w_i (X_ij − m_j)²`, or None if entries cannot be read.

        `m` is the weighted column mean if `centre`, and otherwise zero. A constant column gets a
        small positive value in place of rounding noise.
        """
        return None

    def _gram_cost(self) -> float:
        """The time of `_gram` in units of one product; infinite if it is not offered."""
        return float("inf")

    def _gram(self, weights: Array, centre: bool) -> Array:
        """The weighted Gram matrix of all columns, whose diagonal is `_square_sums`."""
        raise NotImplementedError
