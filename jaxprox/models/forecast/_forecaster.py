"""`fit` and its model."""

from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxprox._base import (
    Flag,
    Struct,
    as_constant,
    as_reals,
    check_choice,
    check_count,
    inspectable,
    is_finite,
    matmul,
    nonnegative,
    require,
    step_limit,
)
from jaxprox._driver import Status, warn
from jaxprox.models._shared import without_derivative
from jaxprox.models.forecast._clusters import METHODS, Method
from jaxprox.models.forecast._embedding import Embedding, as_lags, gaussian
from jaxprox.models.forecast._gate import Gate, fit_gate
from jaxprox.models.forecast._online import online_svr
from jaxprox.models.forecast._series import as_covariates, as_series
from jaxprox.models.forecast._spread import without_outliers
from jaxprox.models.forecast._svr import svr
from jaxprox.models.forecast._tuning import (
    DEFAULT_C,
    DEFAULT_GAMMA,
    FEWEST_WINDOWS,
    MOST_WINDOWS,
    Tuned,
    tuned,
    unit_of_distance,
)

_MAX_CLUSTERED = 1024
_OVERLAP = 0.02
_DEFAULT_STOPS = {"batch": (1e-3, 5000), "online": (0.1, 500)}  # tol and max_steps


class Forecaster(Struct):
    """The result of `fit`, as a pytree.

    Attributes:
        support: Clusters × windows × inputs.
        weights: Clusters × windows × horizon.
        status: A `Status` for each cluster's solve.
        converged: Whether all of those did.
    """

    _embedding: Embedding
    _gate: Gate
    _gamma: Array
    support: Array
    weights: Array
    intercept: Array
    status: Array
    converged: Array
    num_steps: Array

    def predict(self, history: Any, covariates: Any = None) -> Array:
        """The `horizon` values that follow `history`. `covariates` has a row for each of those."""
        return _predict(self, *self._checked(history, covariates))[0]

    def probabilities(self, history: Any, covariates: Any = None) -> Array:
        """The weight of each cluster in that forecast."""
        return _predict(self, *self._checked(history, covariates))[1]

    def _checked(self, history: Any, covariates: Any) -> tuple[Array, Array]:
        history, needed = as_series(history, "history"), self._embedding.lags[-1]
        if history.size < needed:
            raise ValueError(f"history is too short: it has {history.size} steps of {needed}.")
        ahead = as_covariates(covariates, self._embedding.horizon, self.weights.dtype)
        if ahead.shape[1] != (wanted := self._embedding.covariate_mean.size):
            raise ValueError(f"The model has {wanted} covariates, and {ahead.shape[1]} are given.")
        return history[-needed:].astype(self.weights.dtype), ahead


class _Settings(NamedTuple):
    C: Any
    epsilon: Array
    shift: Array
    gamma: Any
    tol: Array


def fit(
    series: Any,
    horizon: int,
    *,
    key: Array,
    covariates: Any = None,
    lags: Any = None,
    stride: int | None = None,
    num_clusters: int = 4,
    method: Method = "lloyd",
    C: ArrayLike | None = None,
    epsilon: ArrayLike = 0.05,
    shift: ArrayLike = 0.0,
    gamma: ArrayLike | None = None,
    max_windows: int = 1024,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
    solver: Literal["batch", "online"] = "batch",
) -> Forecaster:
    """Learn to forecast `horizon` steps from the latest ones, as `Σ_c p_c(x) f_c(x)`.

    Windows `x` of the past are clustered by kernel k-means, and a classifier gives `p_c`. Each
    cluster's `f_c` minimises `½‖f‖² + C Σ max(|y + shift − f(x)| − epsilon, 0)` for every step.

    A weight for each covariate is chosen by the leave-one-out error of a kernel ridge regression,
    and so are `C` and `gamma` unless they are given. A series of fewer than 30 horizons beyond its
    lags gets equal weights, `C=1` and `gamma=0.2`, and so does the online solver.

    Args:
        series: Values at even times, without gaps. A pandas index of times is sorted and checked.
        covariates: Steps × covariates that are known in advance, such as the day of the week.
        lags: How many of the latest values to use, or which, from 1. By default seven horizons.
        stride: The steps between training windows, which are counted back from the end. With a
            day's steps, the model serves only forecasts made at that time of day, and is sharper.
            By default it serves any time, but the batch solver prefers windows a whole number of
            horizons back.
        method: As in `kernel_kmeans`.
        epsilon: In standard deviations of the series, without its outliers and any dominant trend.
        shift: Likewise. A positive one makes forecasts that are too low rarer.
        gamma: The kernel is `exp(−gamma · d² / the mean of d²)`, for distances `d` of windows.
        max_windows: A cluster with more learns from a random sample.
        solver: "batch" solves each cluster's dual, in memory that goes as `max_windows²`. "online"
            takes stochastic steps, in memory that goes as `max_windows`. For a long series, choose
            it and raise `max_windows`.

    `tol` is the duality gap over the objective: 1e-3 for "batch" and 0.1 for "online". `max_steps`
    counts the steps of the one, 5000, and the passes of the other through a cluster's windows, 500.

    >>> import jax, numpy as np
    >>> series = np.tile([0.0, 10.0, 30.0], 40)
    >>> model = fit(series, 2, key=jax.random.key(0), num_clusters=2, epsilon=0.01)
    >>> model.predict(series[:-2]).round().tolist()
    [10.0, 30.0]

    Reference: Tang, "Big Data Optimization in Machine Learning", §2.4 and Algorithm 8.
    """
    given, series = series, as_series(series, "series")
    prefers_aligned, stride = stride is None and solver == "batch", 1 if stride is None else stride
    counts = {"horizon": horizon, "stride": stride, "num_clusters": num_clusters}
    for name, count in (counts | {"max_windows": max_windows}).items():
        check_count(name, count)
    check_choice("method", method, *METHODS)
    check_choice("solver", solver, *_DEFAULT_STOPS)
    default_tol, default_steps = _DEFAULT_STOPS[solver]
    tol, limit = default_tol if tol is None else tol, step_limit(max_steps, default_steps)
    lags = as_lags(7 * horizon if lags is None else lags)
    if series.size < (needed := lags[-1] + horizon + stride * (2 * num_clusters - 1)):
        raise ValueError(
            f"series is too short: it has {series.size} steps, and these lags, horizon, stride and "
            f"clusters need {needed}."
        )
    covariates = as_covariates(covariates, series.size, series.dtype, given)
    numbers: list[Any] = []
    valid: Flag = True
    for name, number in zip(_Settings._fields, (C, epsilon, shift, gamma, tol), strict=True):
        if number is None and name in ("C", "gamma"):
            numbers.append(None)
            continue
        numbers.append(number := inspectable(as_constant(as_reals(number, name), name))[1])
        valid &= require(is_finite(number), f"{name} must be finite.")
        valid &= name == "shift" or nonnegative(number, name)
    settings = jax.tree.map(
        lambda a: jnp.where(valid, a, jnp.nan).astype(series.dtype), _Settings(*numbers)
    )
    sizes = lags, horizon, stride, num_clusters, method, max_windows, solver, prefers_aligned
    model = _fit(series, covariates, settings, limit, key, *sizes)
    warn("forecast.fit", model.status, model.num_steps)
    return model


@partial(jax.jit, static_argnums=(5, 6, 7, 8, 9, 10, 11, 12))
def _fit(
    series: Array,
    covariates: Array,
    settings: _Settings,
    max_steps: Array,
    key: Array,
    lags: tuple[int, ...],
    horizon: int,
    stride: int,
    num_clusters: int,
    method: Method,
    max_windows: int,
    solver: str,
    prefers_aligned: bool,
) -> Forecaster:
    if solver == "online":
        name = 'forecast.fit with solver="online"'
        series, covariates, settings = without_derivative(name, (series, covariates, settings))
    (series, limit), keys = without_outliers(series, covariates, lags[-1]), jax.random.split(key)
    embedding = Embedding.of(series, covariates, lags, horizon)._replace(jump_limit=limit)
    every = np.arange(series.size - horizon, embedding.lags[-1] - 1, -stride)
    aligned = every[:: -(-horizon // stride)]  # their targets do not overlap

    def windows(embedding: Embedding, origins: Array) -> tuple[Array, Array]:
        steps = origins[:, None] + jnp.arange(horizon)[None]
        inputs, levels = embedding.inputs(series, origins, covariates[steps])
        return inputs, (series[steps] - embedding.mean) / embedding.scale - levels + settings.shift

    one, number = jnp.ones_like(settings.tol), covariates.shape[1]
    chosen = Tuned(DEFAULT_C * one, DEFAULT_GAMMA * one, jnp.ones(number, one.dtype))
    # Tuned kernels need a large C, with which the online solver's passes grow.
    tunes = solver == "batch" and len(aligned) >= FEWEST_WINDOWS
    if tunes and (number or settings.C is None or settings.gamma is None):
        sample = jnp.asarray(aligned[:: -(-len(aligned) // MOST_WINDOWS)])
        chosen = tuned(*windows(embedding, sample), number, settings.gamma)
    C, gamma = (
        own if given is None else given
        for given, own in ((settings.C, chosen.C), (settings.gamma, chosen.gamma))
    )
    embedding = embedding._replace(covariate_scale=embedding.covariate_scale / chosen.weights)
    preferred = aligned[: 3 * max_windows // 4 * prefers_aligned]
    others = jax.random.permutation(keys[0], np.setdiff1d(every, preferred))[
        : 2 * num_clusters * max_windows
    ]
    inputs, targets = windows(embedding, jnp.concatenate([jnp.asarray(preferred), others]))
    embedding, unit = embedding.limited_to(inputs), unit_of_distance(inputs)
    gate = fit_gate(inputs[-_MAX_CLUSTERED:], unit, num_clusters, method, keys[1])

    def kernel(A: Array, B: Array) -> Array:
        return gaussian(gamma * unit, A, B)

    def of_cluster(posterior: Array) -> tuple[Array, ...]:
        # A cluster also learns the windows near it, since it will have a part in their forecasts.
        belongs = posterior >= jnp.minimum(_OVERLAP, posterior.max())
        rows = jnp.argsort(~belongs)[:max_windows]
        support, Y, live = inputs[rows], targets[rows], belongs[rows]
        options = C, settings.epsilon, settings.tol, max_steps
        if solver == "batch":
            return support, *svr(kernel(support, support), Y, live, *options)
        order_key = jax.random.fold_in(key, 2)
        return support, *online_svr(kernel, support, Y, live.sum(), order_key, *options)

    posterior = jax.lax.map(lambda row: gate(row[None])[0], inputs, batch_size=_MAX_CLUSTERED)
    *fits, status, num_steps = jax.lax.map(of_cluster, posterior.T)
    converged = jnp.all(status == Status.CONVERGED)
    return Forecaster(embedding, gate, gamma * unit, *fits, status, converged, num_steps)  # type: ignore[call-arg]


@jax.jit
def _predict(model: Forecaster, history: Array, ahead: Array) -> tuple[Array, Array]:
    unknown = jnp.zeros((history.size, 0), history.dtype)  # the covariates of the past
    history = without_outliers(history, unknown, history.size, model._embedding.jump_limit)[0]
    inputs, level = model._embedding.inputs(history, jnp.array([history.size]), ahead[None])

    def of_cluster(support: Array, weights: Array) -> Array:
        return matmul(gaussian(model._gamma, inputs, support), weights)[0]

    posterior = model._gate(inputs)[0]
    change = matmul(posterior, jax.vmap(of_cluster)(model.support, model.weights) + model.intercept)
    return model._embedding.mean + model._embedding.scale * (level[0] + change), posterior
