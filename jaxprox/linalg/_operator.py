"""A design matrix known only by its products."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._base import (
    Axes,
    Flag,
    PyTree,
    full_precision,
    jit_on_any_mesh,
    require,
    static,
    vary,
    varying_axes,
    with_explicit_arrays,
)
from jaxprox.linalg._adjoint import Product, adjoint_errors, with_transpose
from jaxprox.linalg._matrix import Design, Matrix

# A callback may work in single precision whatever the type of its result.
_ADJOINT_TOLERANCE = {4: 5e-4, 8: 5e-6}


class LinearOperator(Matrix):
    """A matrix-free `X`, defined by `X @ x = matvec(x, *args)`.

    A loss checks the two products against each other by a dot-product test. Matrix products and
    convolutions in them run at full precision, unless you have chosen another.

    Args:
        matvec: A linear JAX function of a vector of length `shape[1]`.
        shape: `(rows, columns)`.
        rmatvec: `X.T @ r = rmatvec(r, *args)`, or for a complex `X` also `X.conj().T @ r`. By
            default JAX transposes `matvec`. With it, JAX differentiates neither function in its
            vector, so both may be a `jax.pure_callback`.
        args: Arrays that the functions need. Changing them does not recompile.
        dtype: The type of the entries; JAX's default float if None.

    >>> import jax.numpy as jnp
    >>> running_sum = LinearOperator(jnp.cumsum, (3, 3))
    >>> running_sum.rmatvec(jnp.ones(3)).tolist()
    [3.0, 2.0, 1.0]

    Reference: Claerbout, "Earth Soundings Analysis", chapter 5, for the dot-product test.
    """

    args: tuple[PyTree, ...]
    _forward: Callable[..., Array] = static()
    _backward: Callable[..., Array] | None = static()
    _shape: tuple[int, int] = static()
    _dtype: Any = static()
    _takes_parts: bool = static(default=False)  # real functions, which are to serve complex data

    def __init__(
        self,
        matvec: Callable[..., Array],
        shape: tuple[int, int],
        *,
        rmatvec: Callable[..., Array] | None = None,
        args: tuple[PyTree, ...] = (),
        dtype: Any = None,
    ) -> None:
        if len(shape) != 2:
            raise ValueError(f"shape must be (rows, columns), not {shape}.")
        rows, columns = map(int, shape)
        dtype = jax.dtypes.canonicalize_dtype(float if dtype is None else dtype)
        for name, product, size, expected in (
            ("matvec", matvec, columns, rows),
            ("rmatvec", rmatvec, rows, columns),
        ):
            if product is not None:
                result = jax.eval_shape(product, jax.ShapeDtypeStruct((size,), dtype), *args)
                if result.shape != (expected,):
                    raise ValueError(
                        f"{name} returns shape {result.shape}, but shape={shape} calls for "
                        f"({expected},)."
                    )
                if jnp.iscomplexobj(result) and not jnp.issubdtype(dtype, jnp.complexfloating):
                    raise TypeError(f"{name} returns complex numbers. Pass a complex dtype.")
        self._set(args=tuple(args), _forward=matvec, _backward=rmatvec)
        self._set(_shape=(rows, columns), _dtype=dtype)

    @property
    def shape(self) -> tuple[int, int]:
        return self._shape

    @property
    def dtype(self) -> Any:
        return self._dtype

    def matvec(self, x: Array) -> Array:
        """`X @ x`."""
        return _by_columns(self._products(varying_axes(x))[0], x)

    def rmatvec(self, r: Array) -> Array:
        """`X.T @ r`."""
        return _by_columns(self._products(varying_axes(r))[1], r)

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
    return ~(error > _ADJOINT_TOLERANCE[error.dtype.itemsize])  # NaN is another check's matter


def _zeros(X: Matrix, axes: Axes) -> list[Array]:
    # In `shard_map` a transpose would sum over the axes that only its operand varies along.
    return vary([jnp.zeros(size, X.dtype) for size in X.shape], axes)


def _by_columns(product: Product, v: Array) -> Array:
    return product(v) if v.ndim == 1 else jax.vmap(partial(_by_columns, product), 1, 1)(v)


def _conjugate_if(condition: Array, v: Array) -> Array:
    return jnp.where(condition, v.conj(), v)
