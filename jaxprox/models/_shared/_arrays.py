"""Dense input."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._base import (
    as_numbers,
    common_dtype,
    float_dtype,
    is_finite,
    refuse_categories,
    require,
    to_device,
)
from jaxprox.linalg import is_jax_sparse, is_scipy_sparse


def alike(*arrays: Any) -> list[Array]:
    """All in one type, as when a model meets data of another precision."""
    dtype = common_dtype(*arrays)
    return [jnp.asarray(array, dtype) for array in arrays]


def dense_floats(value: Any, name: str, *axes: str) -> Array:
    """A real array with the named axes. It is finite, or traced and then all NaN if it is not."""
    if is_scipy_sparse(value) or is_jax_sparse(value):
        raise TypeError(f"{name} must be dense.")
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has gaps, which are masked. Fill them.")
    refuse_categories(value, name)
    array = as_numbers(value, name)
    if array.ndim != len(axes) or array.size == 0 or array.dtype.kind == "c":
        raise ValueError(
            f"{name} must be real, of shape ({', '.join(axes)}), not {array.dtype} of shape "
            f"{array.shape}."
        )
    array = to_device(array, float_dtype(array.dtype))
    finite = is_finite(array)
    if isinstance(finite, np.ndarray):
        place = np.unravel_index(finite.argmin(), finite.shape)[0]
        require(finite, f"{name} has gaps: NaN or inf, first at {place}. Fill them.")
        return array
    return jnp.where(jnp.all(finite), array, jnp.nan)
