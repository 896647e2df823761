"""Fast sparse and composite optimisation in pure JAX."""

from jaxprox import linalg, losses, penalties, prox, quadratic, solvers
from jaxprox._driver.cross_validate import CrossValidation, cross_validate
from jaxprox._driver.minimize import minimize
from jaxprox._driver.path import Path, path
from jaxprox._driver.solution import ConvergenceWarning, History, Solution, Status
from jaxprox.solvers._problem import Problem

__version__ = "0.1.0"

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
    "path",
    "penalties",
    "prox",
    "quadratic",
    "solvers",
]
