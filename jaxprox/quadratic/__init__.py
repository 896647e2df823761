"""Local quadratic models of a loss. Each offers `matvec(v)` and `diagonal()`."""

from jaxprox._stored import keep_pickles as _keep_pickles
from jaxprox.quadratic._exact import ExactHessian, exact_hessian
from jaxprox.quadratic._gram import Gram, has_cheap_gram
from jaxprox.quadratic._lbfgs import CompactLBFGS, LowRank, updated
from jaxprox.quadratic._local import LocalHessian
from jaxprox.quadratic._model import Quadratic, positive
from jaxprox.quadratic._stopping import Goal, Truncation
from jaxprox.quadratic._subproblem import Subproblem
from jaxprox.quadratic._subsampled import subsampled

__all__ = ["CompactLBFGS", "ExactHessian", "Gram"]

_keep_pickles(__name__)
