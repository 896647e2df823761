"""Algorithms as pure functions: `init(problem, x0)` and `step(problem, state)`."""

from jaxprox._stored import keep_pickles as _keep_pickles
from jaxprox.solvers._base import Solver, State
from jaxprox.solvers._block import after_block
from jaxprox.solvers._continuation import Continuation
from jaxprox.solvers._coordinate_descent import CoordinateDescent
from jaxprox.solvers._farsa import FaRSA
from jaxprox.solvers._fista import FISTA
from jaxprox.solvers._frank_wolfe import FrankWolfe
from jaxprox.solvers._gap import Level, certificate, optimality
from jaxprox.solvers._heavy_ball import HeavyBall
from jaxprox.solvers._implicit import Sensitivity, at_optimum
from jaxprox.solvers._interior_point import InteriorPoint
from jaxprox.solvers._lhac import LHAC
from jaxprox.solvers._nonlinear_cg import NonlinearCG
from jaxprox.solvers._oba import OBA
from jaxprox.solvers._owlqn import OWLQN
from jaxprox.solvers._primal_dual import PrimalDual
from jaxprox.solvers._problem import Objective, Problem, is_valid, start_of
from jaxprox.solvers._prox_newton import ProxNewton
from jaxprox.solvers._search import on_grid
from jaxprox.solvers._shrink_newton import ShrinkNewton
from jaxprox.solvers._sparsa import SpaRSA
from jaxprox.solvers._splitting import FlatTerm, Multipliers, Splitting

__all__ = [
    "FISTA",
    "LHAC",
    "OBA",
    "OWLQN",
    "Continuation",
    "CoordinateDescent",
    "FaRSA",
    "FrankWolfe",
    "HeavyBall",
    "InteriorPoint",
    "NonlinearCG",
    "PrimalDual",
    "ProxNewton",
    "ShrinkNewton",
    "Solver",
    "SpaRSA",
]

_keep_pickles(__name__)
