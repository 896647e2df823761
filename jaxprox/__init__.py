"""Fast sparse and composite optimisation in pure JAX."""

from jaxprox import linalg, losses, penalties, prox, quadratic, solvers
from jaxprox._driver.minimize import minimize
from jaxprox._driver.solution import ConvergenceWarning, History, Solution, Status
from jaxprox.solvers._problem import Problem

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "History",
    "Problem",
    "Solution",
    "Status",
    "linalg",
    "losses",
    "minimize",
    "penalties",
    "prox",
    "quadratic",
    "solvers",
]
