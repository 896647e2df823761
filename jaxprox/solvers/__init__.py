"""Algorithms as pure functions: `init(problem, x0)` and `step(problem, state)`."""

from jaxprox.solvers._base import Solver
from jaxprox.solvers._farsa import FaRSA
from jaxprox.solvers._fista import FISTA
from jaxprox.solvers._lhac import LHAC
from jaxprox.solvers._prox_newton import ProxNewton

__all__ = ["FISTA", "LHAC", "FaRSA", "ProxNewton", "Solver"]
