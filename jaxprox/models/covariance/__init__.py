"""Sparse inverse covariance."""

from jaxprox.models.covariance._graphical_lasso import graphical_lasso, graphical_lasso_path

__all__ = ["graphical_lasso", "graphical_lasso_path"]
