"""Checks on the two factors of the scores `features @ weights.T`."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxprox._base import as_floats, common_dtype, float_dtype


def as_weights(weights: Any) -> Array:
    weights = as_floats(weights, "weights")
    if weights.ndim != 2 or weights.size == 0 or jnp.iscomplexobj(weights):
        raise ValueError(f"weights must be real, of classes × dimensions, not {weights.shape}.")
    return weights


def as_features(features: Any, weights: Array) -> Array:
    """In the type of the scores."""
    features = as_floats(features, "features")
    if features.shape[1:] != weights.shape[1:] or features.size == 0 or jnp.iscomplexobj(features):
        raise ValueError(
            f"features must be real, of rows × {weights.shape[1]} dimensions, not {features.shape}."
        )
    return features.astype(float_dtype(common_dtype(features, weights)))
