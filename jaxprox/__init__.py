"""Fast sparse and composite optimisation in JAX."""

import importlib as _importlib
from typing import Any as _Any

from jaxprox import linalg, losses, models, penalties, prox, quadratic, solvers
from jaxprox._driver import (
    ConvergenceWarning,
    CrossValidation,
    History,
    Path,
    Solution,
    Status,
    cross_validate,
    minimize,
    path,
)
from jaxprox._engine import show_config
from jaxprox._stored import keep_pickles as _keep_pickles
from jaxprox._stored import restore
from jaxprox.solvers import Problem

__version__ = "0.2.0"

__all__ = [
    "ConvergenceWarning",
    "CrossValidation",
    "History",
    "Path",
    "Problem",
    "Solution",
    "Status",
    "cross_validate",
    "linalg",
    "losses",
    "minimize",
    "models",
    "path",
    "penalties",
    "prox",
    "quadratic",
    "restore",
    "show_config",
    "solvers",
]

_keep_pickles(__name__)


def __getattr__(name: str) -> _Any:
    """The modules with optional or slow dependencies load on first use."""
    if name in ("io", "optim", "plot", "sklearn"):
        return _importlib.import_module(f"jaxprox.{name}")
    raise AttributeError(f"module 'jaxprox' has no attribute {name!r}")
