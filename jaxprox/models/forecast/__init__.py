"""Forecasting by a mixture of kernel regressions over clusters of the past."""

from jaxprox.models.forecast._clusters import kernel_kmeans
from jaxprox.models.forecast._forecaster import Forecaster, fit

__all__ = ["Forecaster", "fit", "kernel_kmeans"]
