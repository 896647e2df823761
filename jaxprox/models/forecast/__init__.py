"""Forecasting by a mixture of kernel regressions over clusters of the past."""

from jaxprox._stored import keep_pickles as _keep_pickles
from jaxprox.models.forecast._clusters import kernel_kmeans
from jaxprox.models.forecast._forecaster import Forecaster, fit

__all__ = ["Forecaster", "fit", "kernel_kmeans"]

_keep_pickles(__name__)
