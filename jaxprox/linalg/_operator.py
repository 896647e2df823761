"""A design matrix known only by its products."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._base import (
    Axes,
    Flag,
    PyTree,
    full_precision,
    inexact_dtype,
    jit_on_any_mesh,
    require,
    static,
    vary,
    varying_axes,
    with_explicit_arrays,
)
from jaxprox.linalg._adjoint import ADJOINT_TOLERANCE, Product, adjoint_errors, with_transpose
from jaxprox.linalg._matrix import Design, Matrix

Shape = tuple[int, ...]


class LinearOperator(Matrix):
    """A matrix-free `X`, defined by `X @ x = matvec(x, *args)`.

    A loss checks the two products against each other by a dot-product test. Matrix products and
    convolutions in them run at full precision, unless you have chosen another.

    `A @ B`, `A + B`, `A - B`, `c * A`, the transpose `A.T` and the adjoint `A.H` are operators too.

    Args:
        matvec: A linear JAX function of an array of shape `shape[1]`.
        shape: `(rows, columns)`, or the shapes of the result and of the operand, such as those of
            two images. A loss then takes `y` and `x` in those shapes, and each entry is a sample.
        rmatvec: `X.T @ r = rmatvec(r, *args)`, or for a complex `X` also `X.conj().T @ r`. By
            default JAX transposes `matvec`. With it, JAX differentiates neither function in its
            vector, so both may be a `jax.pure_callback`.
        args: Arrays that the functions need. Changing them does not recompile.
        dtype: The type of the entries. By default JAX's float, or complex if `matvec` is.

    >>> import jax.numpy as jnp
    >>> running_sum = LinearOperator(jnp.cumsum, (3, 3))
    >>> (running_sum.T @ jnp.ones(3)).tolist()
    [3.0, 2.0, 1.0]

    Reference: Claerbout, "Earth Soundings Analysis", chapter 5, for the dot-product test.
    """

    args: tuple[PyTree, ...]
    _forward: Callable[..., Array] = static()
    _backward: Callable[..., Array] | None = static()
    _shape: Any = static()
    _dtype: Any = static()
    __array_ufunc__ = None  # so that NumPy leaves `c * A` to it
    _takes_parts: bool = static(default=False)  # real functions, which are to serve complex data

    def __init__(
        self,
        matvec: Callable[..., Array],
        shape: tuple[int | Shape, int | Shape],
        *,
        rmatvec: Callable[..., Array] | None = None,
        args: tuple[PyTree, ...] = (),
        dtype: Any = None,
    ) -> None:
        if len(shape) != 2:
            raise ValueError(f"shape must be (rows, columns), or two shapes, not {shape}.")
        image, domain = (tuple(map(int, np.ravel(part))) for part in shape)
        given, dtype = dtype, jax.dtypes.canonicalize_dtype(float if dtype is None else dtype)
        for name, product, operand, expected in (
            ("matvec", matvec, domain, image),
            ("rmatvec", rmatvec, image, domain),
        ):
            if product is not None:
                result = jax.eval_shape(product, jax.ShapeDtypeStruct(operand, dtype), *args)
                if result.shape != expected:
                    raise ValueError(
                        f"{name} returns shape {result.shape}, but shape={shape} calls for "
                        f"{expected}."
                    )
                if jnp.iscomplexobj(result) and dtype.kind != "c":
                    if given is not None:
                        raise TypeError(f"{name} returns complex numbers. Pass a complex dtype.")
                    dtype = np.result_type(dtype, np.complex64)
        self._set(args=tuple(args), _forward=matvec, _backward=rmatvec, _dtype=dtype)
        self._set(_shape=(*image, *domain) if len(image) == len(domain) == 1 else (image, domain))

    @property
    def shape(self) -> Any:
        """`(rows, columns)`, or two shapes if either is not that of a vector."""
        return self._shape

    @property
    def dtype(self) -> Any:
        return self._dtype

    def matvec(self, x: Array) -> Array:
        """`X @ x`."""
        return _by_columns(self._products(varying_axes(x))[0], x, len(_shapes(self)[1]))

    def rmatvec(self, r: Array) -> Array:
        """`X.T @ r`."""
        return _by_columns(self._products(varying_axes(r))[1], r, len(_shapes(self)[0]))

    @property
    def T(self) -> "LinearOperator":
        """The transpose."""
        return _derived(_transposed, self.shape[::-1], self)

    @property
    def H(self) -> "LinearOperator":
        """The adjoint, which is the conjugate transpose."""
        return _derived(_adjoint, self.shape[::-1], self)

    def __matmul__(self, other: Any) -> Any:
        if not isinstance(other, Matrix):
            return super().__matmul__(other)
        if _shapes(self)[1] != _shapes(other)[0]:
            raise ValueError(f"Operators of shapes {self.shape} and {other.shape} do not compose.")
        return _derived(_composed, (self.shape[0], other.shape[1]), self, other)

    def __add__(self, other: Matrix) -> "LinearOperator":
        if not isinstance(other, Matrix):
            return NotImplemented
        if self.shape != other.shape:
            raise ValueError(f"Operators of shapes {self.shape} and {other.shape} cannot be added.")
        return _derived(_added, self.shape, self, other)

    def __mul__(self, factor: Any) -> "LinearOperator":
        if isinstance(factor, Matrix) or np.ndim(factor):
            raise TypeError("An operator can be multiplied only by one number. Use @ for products.")
        dtype = np.result_type(self.dtype, np.complex64 if jnp.iscomplexobj(factor) else np.float32)
        return _derived(_multiplied, self.shape, self, jnp.asarray(factor, dtype))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "LinearOperator":
        return self * (1 / divisor)

    def __neg__(self) -> "LinearOperator":
        return self * -1

    def __sub__(self, other: "LinearOperator") -> "LinearOperator":
        return self + -other

    def _takes(self, shape: Shape) -> bool:
        return shape == _shapes(self)[1] or shape[:-1] == _shapes(self)[1]

    def _products(self, axes: Axes) -> tuple[Product, Product]:
        """Those with `X` and `X.T`, for vectors that vary over the mesh `axes`."""
        forward = partial(self._call, self._forward)
        r, x = _zeros(self, axes)
        if self._backward is None:
            return forward, lambda r: jax.vjp(forward, x)[1](r)[0]
        given = backward = partial(self._call, self._backward)
        if self.dtype.kind == "c" and not self._takes_parts:
            plain, conjugated = adjoint_errors(forward, given, x, r)
            flip = partial(_conjugate_if, conjugated < plain)

            def backward(r: Array) -> Array:  # type: ignore[misc]
                return flip(given(flip(r)))

        return (
            partial(with_transpose, forward, backward, r),
            partial(with_transpose, backward, forward, x),
        )

    def _call(self, function: Callable[..., Array], v: Array) -> Array:
        with full_precision():
            if self._takes_parts:
                real, imaginary = (
                    function(part, *self.args).astype(self.dtype) for part in (v.real, v.imag)
                )
                return real + 1j * imaginary
            return function(v, *self.args).astype(self.dtype)

    def _astype(self, dtype: Any) -> "LinearOperator":
        widened = self.dtype.kind != "c" and jnp.issubdtype(dtype, jnp.complexfloating)
        return self._replace(_dtype=jnp.dtype(dtype), _takes_parts=self._takes_parts or widened)

    def _design(self) -> Design:
        return Products(self)


def on_vectors(X: Any) -> tuple[Any, Shape | None, Shape | None]:
    """An operator on arrays as one on their entries in order, and the shapes that it had."""
    if not isinstance(X, LinearOperator) or np.ndim(X.shape[0]) == 0:
        return X, None, None
    return _derived(_flattened, tuple(map(math.prod, X.shape)), X), X.shape[0], X.shape[1]


def _derived(function: Callable[..., Array], shape: Any, *args: Any) -> LinearOperator:
    return LinearOperator(function, shape, args=args, dtype=inexact_dtype(*(a.dtype for a in args)))


def _flattened(x: Array, A: LinearOperator) -> Array:
    return (A @ x.reshape(A.shape[1])).ravel()


def _transposed(r: Array, A: LinearOperator) -> Array:
    return A._astype(r.dtype).rmatvec(r)


def _adjoint(r: Array, A: LinearOperator) -> Array:
    return _transposed(r.conj(), A).conj()


def _composed(x: Array, A: Matrix, B: Matrix) -> Array:
    return A @ (B @ x)


def _added(x: Array, A: Matrix, B: Matrix) -> Array:
    return A @ x + B @ x


def _multiplied(x: Array, A: Matrix, factor: Array) -> Array:
    return factor.astype(x.dtype) * (A @ x)


class Products(Design):
    """A matrix of which solvers use nothing but `matvec` and `rmatvec`."""

    operator: Matrix

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape

    def exposed(self, axes: Axes) -> Matrix:
        X = self.operator
        if isinstance(X, _Traced):
            return X
        # Where it can, this settles once for a whole solve whether `rmatvec` conjugates.
        plain = type(X) is LinearOperator
        forward, backward = X._products(axes) if plain else (X.matvec, X.rmatvec)  # type: ignore[attr-defined]
        r, x = _zeros(X, axes)
        products = with_explicit_arrays(forward, x), with_explicit_arrays(backward, r)
        return _Traced(*products, X.shape, X.dtype)

    def prepared(self) -> Matrix:
        return self.operator

    def valid(self) -> Flag:
        return require(
            _passes_dot_product_test(self.operator),
            "The products of X fail the dot-product test: r · matvec(x) differs from "
            "rmatvec(r) · x. Make matvec linear and rmatvec its transpose, or leave rmatvec out "
            "so that JAX derives it.",
        )


class _Traced(Matrix):
    """An operator with every array that it uses as a leaf."""

    forward: Product
    backward: Product
    _shape: tuple[int, int] = static()
    _dtype: Any = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self._shape

    @property
    def dtype(self) -> Any:
        return self._dtype

    def matvec(self, x: Array) -> Array:
        return _by_columns(self.forward, x)

    def rmatvec(self, r: Array) -> Array:
        return _by_columns(self.backward, r)

    def _design(self) -> Design:
        return Products(self)


@jit_on_any_mesh
def _passes_dot_product_test(X: Matrix) -> Array:
    r, x = _zeros(X, frozenset(jax.sharding.get_abstract_mesh().manual_axes) & varying_axes(X))
    error = adjoint_errors(X.matvec, X.rmatvec, x, r)[0]
    return ~(error > ADJOINT_TOLERANCE[error.dtype.itemsize])  # NaN is another check's matter


def _zeros(X: Matrix, axes: Axes) -> list[Array]:
    # In `shard_map` a transpose would sum over the axes that only its operand varies along.
    return vary([jnp.zeros(shape, X.dtype) for shape in _shapes(X)], axes)


def _shapes(X: Any) -> list[Shape]:
    return [part if isinstance(part, tuple) else (part,) for part in X.shape]


def _by_columns(product: Product, v: Array, rank: int = 1) -> Array:
    """Axes beyond those of one operand hold several."""
    if v.ndim <= rank:
        return product(v)
    return jax.vmap(partial(_by_columns, product, rank=rank), -1, -1)(v)


def _conjugate_if(condition: Array, v: Array) -> Array:
    return jnp.where(condition, v.conj(), v)
