"""Sparse inverse covariance."""

from jaxprox._stored import keep_pickles as _keep_pickles
from jaxprox.models.covariance._graphical_lasso import graphical_lasso, graphical_lasso_path

__all__ = ["graphical_lasso", "graphical_lasso_path"]

_keep_pickles(__name__)
