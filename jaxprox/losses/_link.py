"""From linear predictions to the mean of the target."""

from typing import Any

import jax.numpy as jnp
import numpy as np


def inverse_link(link: str, z: Any) -> Any:
    """The mean of `y` at the predictions `z`, in NumPy or JAX as they are."""
    xp = np if isinstance(z, np.ndarray) else jnp
    if link == "softmax":
        odds = xp.exp(z - z.max(axis=-1, keepdims=True))
        return odds / odds.sum(axis=-1, keepdims=True)
    if link == "logit":
        return xp.exp(-xp.logaddexp(0, -z))
    return xp.exp(z) if link == "log" else (z > 0).astype(z.dtype) if link == "sign" else z
