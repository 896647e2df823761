"""Promotion spelled out, which JAX's strict mode allows where it refuses `jnp.result_type`."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._checks import float_dtype


def common_dtype(*dtypes: Any) -> Any:
    """The type that holds all the floats and complex numbers among `dtypes`; integers yield."""
    inexact = {np.dtype(dtype) for dtype in dtypes if jnp.issubdtype(dtype, jnp.inexact)}
    if len(inexact) == 1:
        return inexact.pop()
    return np.result_type(*map(float_dtype, inexact or [float]))


def stacked(numbers: Iterable[Array]) -> Array:
    """Numbers of any precisions as one vector."""
    parts = list(numbers)
    dtype = common_dtype(*(part.dtype for part in parts))
    return jnp.stack([part.astype(dtype) for part in parts])
