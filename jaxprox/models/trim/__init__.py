"""Pruning a trained network."""

from jaxprox.models.trim._deep_trim import Trimmed, deep_trim

__all__ = ["Trimmed", "deep_trim"]
