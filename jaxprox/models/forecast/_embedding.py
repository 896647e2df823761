"""From a series to the inputs of a regression."""

from numbers import Integral
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._base import Struct, matmul, static
from jaxprox.models.forecast._spread import drift_of, scale_of

_HEIGHT_WEIGHT, _COVARIATE_WEIGHT = 0.5, 0.5  # beside the shape of the window


class Embedding(Struct):
    """The standardised past values at some lags, and the covariates of the steps to come.

    Attributes:
        scale: The unit of a window's shape and of the targets, in which a trend has no part.
        height_ratio: `scale` over the standard deviation, which is the unit of a window's height.
        tilt: 1 if a window's slope is taken out of its shape and continued in its level, else 0.
        jump_limit: The one that `without_outliers` found for the training series.
    """

    mean: Array
    scale: Array
    covariate_mean: Array
    covariate_scale: Array
    lags: tuple[int, ...] = static()
    horizon: int = static()
    heights: tuple[Any, Any] = (None, None)
    height_ratio: Any = 1.0
    tilt: Any = 0.0
    jump_limit: Any = np.inf

    @staticmethod
    def of(series: Array, covariates: Array, lags: tuple[int, ...], horizon: int) -> "Embedding":
        mean, deviation = _moments(series)
        scale, tilt = scale_of(series, deviation, len(lags), lags[-1] + horizon)
        moments = mean, scale, *_moments(covariates)
        return Embedding(*moments, lags, horizon, height_ratio=scale / deviation, tilt=tilt)

    def inputs(self, series: Array, origins: Array, ahead: Array) -> tuple[Array, Array]:
        """A row for each origin, and its level at each step: the mean of the latest `horizon` lags.

        `ahead` is origins × horizon × covariates. Forecasts are of the change from the level, so
        that they follow a trend beyond what was seen.
        """
        past = series[origins[:, None] - jnp.array([self.lags], origins.dtype)]
        past = (past - self.mean) / self.scale
        ahead = (ahead - self.covariate_mean[None, None]) / self.covariate_scale[None, None]
        ahead = ahead.reshape(len(past), -1)
        middle, times = past.mean(axis=1, keepdims=True), -np.array(self.lags)
        drift = self.tilt * drift_of(past - middle, times)
        shape = past - middle - drift * (times - times.mean()).astype(past.dtype)[None]
        # A Gaussian kernel vanishes far from the data, so clip to the heights seen in training.
        height = _HEIGHT_WEIGHT * jnp.clip(middle * self.height_ratio, *self.heights)
        ahead *= _COVARIATE_WEIGHT / max(ahead.shape[1], 1) ** 0.5
        inputs = jnp.hstack([height, shape / len(self.lags) ** 0.5, ahead])
        distances = (np.arange(self.horizon) - times[: self.horizon].mean()).astype(past.dtype)
        level = past[:, : self.horizon].mean(axis=1, keepdims=True)
        return inputs, level + drift * distances[None]

    def limited_to(self, inputs: Array) -> "Embedding":
        heights = inputs[:, 0] / _HEIGHT_WEIGHT
        return self._replace(heights=(heights.min(), heights.max()))


def gaussian(gamma: Any, A: Array, B: Array) -> Array:
    squares = jnp.sum(A**2, 1)[:, None] + jnp.sum(B**2, 1)[None]
    return jnp.exp(-gamma * jnp.maximum(squares - 2 * matmul(A, B.T), 0))


def as_lags(lags: Any) -> tuple[int, ...]:
    listed = np.arange(1, int(lags) + 1) if isinstance(lags, Integral) else np.asarray(lags)
    if listed.ndim != 1 or listed.dtype.kind not in "iu" or not listed.size or listed.min() < 1:
        raise ValueError(f"lags must be a count, or whole numbers from 1, not {lags!r}.")
    return tuple(np.unique(listed).tolist())


def _moments(values: Array) -> tuple[Array, Array]:
    """The mean and the deviation, by shifted data: a long sum far from zero loses precision."""
    changes = values - values[:1]
    return values[0] + changes.mean(axis=0), jnp.where(changes.any(axis=0), changes.std(axis=0), 1)
