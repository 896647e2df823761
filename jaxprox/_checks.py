"""Input checks that raise on concrete values and become a flag under a trace."""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Flag = bool | jax.Array


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def inspectable(value: Any) -> tuple[ModuleType, Any]:
    """`(numpy, array)` for a concrete value and `(jax.numpy, value)` for a traced one.

    Inside `jit` every `jax.numpy` result is traced, which would hide a concrete mistake.
    """
    return (jnp, jnp.asarray(value)) if is_traced(value) else (np, np.asarray(value))


def require(condition: Any, message: str) -> Flag:
    """Raise `ValueError(message)` if a concrete condition fails; pass a traced one on."""
    if is_traced(condition):
        return jnp.all(condition)
    if not np.all(np.asarray(condition)):
        raise ValueError(message)
    return True


def as_numbers(value: Any, name: str) -> Any:
    """A JAX array as it is; anything else as a NumPy array of numbers."""
    if isinstance(value, jax.Array):
        return value
    if is_traced(value):
        return jnp.asarray(value)
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O" and value is not None:  # a data frame with mixed columns
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, not {array.dtype}. Encode it numerically.")
    return array
