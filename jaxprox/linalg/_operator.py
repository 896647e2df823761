"""A design matrix known only by its products."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._base import Axes, PyTree, static, vary, varying_axes, with_explicit_arrays
from jaxprox.linalg._matrix import Design, Matrix


class LinearOperator(Matrix):
    """A matrix-free `X`, defined by `X @ x = matvec(x, *args)`.

    Args:
        matvec: A linear JAX function of a vector of length `shape[1]`.
        shape: `(rows, columns)`.
        rmatvec: `X.T @ r = rmatvec(r, *args)`. By default JAX transposes `matvec`.
        args: Arrays that the functions need. Changing them does not recompile.
        dtype: The type of the entries; JAX's default float if None.

    >>> import jax.numpy as jnp
    >>> running_sum = LinearOperator(jnp.cumsum, (3, 3))
    >>> running_sum.rmatvec(jnp.ones(3)).tolist()
    [3.0, 2.0, 1.0]
    """

    args: tuple[PyTree, ...]
    _forward: Callable[..., Array] = static()
    _backward: Callable[..., Array] | None = static()
    _shape: tuple[int, int] = static()
    _dtype: Any = static()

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
        if x.ndim > 1:
            return jax.vmap(self.matvec, 1, 1)(x)
        return self._forward(x, *self.args).astype(self.dtype)

    def rmatvec(self, r: Array) -> Array:
        if r.ndim > 1:
            return jax.vmap(self.rmatvec, 1, 1)(r)
        if self._backward is not None:
            return self._backward(r, *self.args).astype(self.dtype)
        # In `shard_map` the transpose would sum over the axes that only `r` varies along.
        origin = vary(jnp.zeros(self.shape[1], self.dtype), varying_axes(r))
        return jax.vjp(self.matvec, origin)[1](r)[0]

    def _astype(self, dtype: Any) -> "LinearOperator":
        return self._replace(_dtype=dtype)

    def _design(self) -> Design:
        return _Products(self)


class _Products(Design):
    operator: LinearOperator

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape

    def exposed(self, axes: Axes) -> LinearOperator:
        X = self.operator
        r, x = vary([jnp.zeros(size, X.dtype) for size in X.shape], axes)
        args = with_explicit_arrays(X.matvec, x), with_explicit_arrays(X.rmatvec, r)
        return X._replace(args=args, _forward=_apply_first, _backward=_apply_second)

    def prepared(self) -> LinearOperator:
        return self.operator


def _apply_first(x: Array, first: Callable[[Array], Array], second: Any) -> Array:
    return first(x)


def _apply_second(r: Array, first: Any, second: Callable[[Array], Array]) -> Array:
    return second(r)
