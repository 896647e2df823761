"""Local quadratic models of a loss. Each offers `matvec(v)` and `diagonal()`."""

from jaxprox._stored import keep_pickles as _keep_pickles
from jaxprox.quadratic._exact import ExactHessian
from jaxprox.quadratic._gram import Gram
from jaxprox.quadratic._lbfgs import CompactLBFGS

__all__ = ["CompactLBFGS", "ExactHessian", "Gram"]

_keep_pickles(__name__)
