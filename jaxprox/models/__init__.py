"""Models built on the solvers. Each loads on first use."""

import importlib as _importlib
from typing import Any as _Any

__all__ = ["covariance", "extreme", "forecast", "hierarchy", "latent", "structured", "trim"]


def __getattr__(name: str) -> _Any:
    if name in __all__:
        return _importlib.import_module(f"jaxprox.models.{name}")
    raise AttributeError(f"module 'jaxprox.models' has no attribute {name!r}")
