"""From a series to the inputs of a regression."""

from numbers import Integral
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._base import Struct, matmul, static
from jaxprox.models._shared import dense_floats

_HEIGHT_WEIGHT, _COVARIATE_WEIGHT = 0.5, 0.5  # beside the shape of the window


class Embedding(Struct):
    """The standardised past values at some lags, and the covariates of the steps to come."""

    mean: Array
    scale: Array
    covariate_mean: Array
    covariate_scale: Array
    lags: tuple[int, ...] = static()
    horizon: int = static()
    heights: tuple[Any, Any] = (None, None)

    @staticmethod
    def of(series: Array, covariates: Array, lags: tuple[int, ...], horizon: int) -> "Embedding":
        return Embedding(*_moments(series), *_moments(covariates), lags, horizon)

    def inputs(self, series: Array, origins: Array, ahead: Array) -> tuple[Array, Array]:
        """A row for each origin, and its level: the mean of the latest `horizon` lags.

        `ahead` is origins × horizon × covariates. Forecasts are of the change from the level, so
        that they follow a trend beyond what was seen.
        """
        past = (
            series[origins[:, None] - jnp.array([self.lags], origins.dtype)] - self.mean
        ) / self.scale
        ahead = (ahead - self.covariate_mean[None, None]) / self.covariate_scale[None, None]
        ahead = ahead.reshape(len(past), -1)
        middle = past.mean(axis=1, keepdims=True)
        # Beyond the heights that were seen, the nearest of them is the best guide.
        height = _HEIGHT_WEIGHT * jnp.clip(middle, *self.heights)
        ahead *= _COVARIATE_WEIGHT / max(ahead.shape[1], 1) ** 0.5
        inputs = jnp.hstack([height, (past - middle) / len(self.lags) ** 0.5, ahead])
        return inputs, past[:, : self.horizon].mean(axis=1, keepdims=True)

    def limited_to(self, inputs: Array) -> "Embedding":
        heights = inputs[:, 0] / _HEIGHT_WEIGHT
        return self._replace(heights=(heights.min(), heights.max()))


def gaussian(gamma: Any, A: Array, B: Array) -> Array:
    squares = jnp.sum(A**2, 1)[:, None] + jnp.sum(B**2, 1)[None]
    return jnp.exp(-gamma * jnp.maximum(squares - 2 * matmul(A, B.T), 0))


def as_series(series: Any, name: str) -> Array:
    times: Any = getattr(series, "index", None)
    if getattr(getattr(times, "dtype", None), "kind", None) == "M" and not getattr(
        times, "freq", None
    ):
        steps = np.diff(times.values)
        if (uneven := np.flatnonzero(steps != steps[:1])).size and not times.inferred_freq:
            raise ValueError(
                f"{name} has gaps: its times are uneven after {times[uneven[0]]}. Resample it."
            )
    return dense_floats(series, name, "steps")


def as_covariates(covariates: Any, steps: int, dtype: Any) -> Array:
    if covariates is None:
        return jnp.zeros((steps, 0), dtype)
    axes = ("steps",) if np.ndim(covariates) == 1 else ("steps", "covariates")
    if len(covariates := dense_floats(covariates, "covariates", *axes)) != steps:
        raise ValueError(f"covariates must have {steps} rows, not {len(covariates)}.")
    return covariates.reshape(steps, -1).astype(dtype)


def as_lags(lags: Any) -> tuple[int, ...]:
    listed = np.arange(1, int(lags) + 1) if isinstance(lags, Integral) else np.asarray(lags)
    if listed.ndim != 1 or listed.dtype.kind not in "iu" or not listed.size or listed.min() < 1:
        raise ValueError(f"lags must be a count, or whole numbers from 1, not {lags!r}.")
    return tuple(np.unique(listed).tolist())


def _moments(values: Array) -> tuple[Array, Array]:
    """The mean and the spread, from changes, since a long sum far from zero is rough."""
    changes = values - values[:1]
    return values[0] + changes.mean(axis=0), jnp.where(changes.any(axis=0), changes.std(axis=0), 1)
