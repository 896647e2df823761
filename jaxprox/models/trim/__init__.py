"""Pruning a trained network."""

from jaxprox._stored import keep_pickles as _keep_pickles
from jaxprox.models.trim._deep_trim import Trimmed, deep_trim

__all__ = ["Trimmed", "deep_trim"]

_keep_pickles(__name__)
