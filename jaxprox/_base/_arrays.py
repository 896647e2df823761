"""Small operations on arrays, with their precision and promotion spelled out."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._base._checks import float_dtype
from jaxprox._base._derivatives import unrolling

_MOST_STACKED = 2**13  # entries, beyond which a CPU loses more by the copy than it gains


def matmul(left: Array, right: Array) -> Array:
    """A product at full precision: TF32 and bfloat16 passes stall a Newton method."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def inner(left: Array, right: Array) -> Array:
    """`Σ left · right`, as a reduction, which is exact on every platform and fuses."""
    return jnp.sum(left * right)


def sums(*terms: Array, axis: int | None = None) -> list[Array]:
    """The sum of each of some arrays of one shape. Stacked, they take the kernels of one sum."""
    if terms[0].size > _MOST_STACKED:
        return [term.sum(axis) for term in terms]
    axes = range(1, terms[0].ndim + 1) if axis is None else axis + 1
    return list(jnp.unstack(jnp.stack(terms).sum(axes)))


def divided(top: Any, bottom: Array) -> Array:
    """`top / bottom`. Where that is not finite, and so will be discarded, it has no derivative."""
    if not unrolling.value:
        return top / bottom
    finite = jnp.isfinite(found := lax.stop_gradient(top / bottom))
    return jnp.where(finite, jnp.where(finite, top, 0) / jnp.where(finite, bottom, 1), found)


def count(mask: Array) -> Array:
    return jnp.sum(mask, dtype=jnp.int32)


def read(array: Array, index: Array | int) -> Array:
    """`array[index]` for an index known to be in range, without NumPy's wrap-around."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def write(array: Array, index: Array | int, value: Array) -> Array:
    """`array.at[index].set(value)` for an index known to be in range."""
    value = value.astype(array.dtype)
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def plus(number: Array, flag: Array) -> Array:
    """`number`, and one more where `flag` holds."""
    return number + flag.astype(number.dtype)


def by_rows(factors: Array, array: Array) -> Array:
    """`array` with each of its rows, or entries, times its own factor."""
    return lax.expand_dims(factors, range(1, array.ndim)).astype(array.dtype) * array


def inexact_dtype(*dtypes: Any) -> Any:
    """The type that holds all the floats and complex numbers among `dtypes`; integers yield."""
    inexact = {np.dtype(dtype) for dtype in dtypes if jnp.issubdtype(dtype, jnp.inexact)}
    if len(inexact) == 1:
        return inexact.pop()
    return np.result_type(*map(float_dtype, inexact or [float]))


def stacked(numbers: Iterable[Array]) -> Array:
    """Numbers of any precisions as one vector."""
    parts = list(numbers)
    dtype = inexact_dtype(*(part.dtype for part in parts))
    return jnp.stack([part.astype(dtype) for part in parts])
