"""How much smaller the residuals of a linear model can be than its targets, by a rough fit."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._base import (
    Iterate,
    conjugate_gradients,
    jit_on_any_mesh,
    lockstep,
    while_loop,
)
from jaxprox.linalg import design_of
from jaxprox.losses._linear import LinearLoss

_SAMPLE = 1024
_MAX_ROUNDS, _MAX_CG_STEPS = 30, 100
_PROGRESS = 0.8  # a round that leaves more of the residuals than this is the last


class _Fit(NamedTuple):
    residuals: Array
    chosen: Array
    size: Array
    earlier_size: Array
    turn: Array


@jit_on_any_mesh
def residual_sizes(loss: LinearLoss) -> Array:
    """For each target, the typical size of its deviations, before and after the fit.

    The fit is Huber's, by reweighted least squares. With few rows for each column, it takes in only
    columns that correlate with the residuals more than noise would, lest it interpolate.

    Reference: Donoho, Tsaig, Drori and Starck, "Sparse Solution of Underdetermined Systems of
    Linear Equations by Stagewise Orthogonal Matching Pursuit".
    """
    loss = lax.stop_gradient(loss._exposed(loss.y))
    X, weights, intercept = loss.X, loss.sample_weight, loss.fit_intercept
    y = loss.y if loss.offset is None else loss.y - loss.offset
    (n, p), dtype = X.shape, y.dtype
    counted = jnp.ones(n, bool) if weights is None else weights > 0
    ones, number = counted.astype(dtype), counted.sum(dtype=dtype)
    places = jnp.linspace(0, number - 1, min(n, _SAMPLE), dtype=dtype).round().astype(jnp.int32)
    sample = jnp.searchsorted(jnp.cumsum(counted, dtype=jnp.int32), places + 1)
    with lockstep(True):  # a batch of weights must not copy X
        squares = design_of(X).square_sums(ones, intercept)
    squares = jnp.ones(p, dtype) if squares is None else jnp.where(squares > 0, squares, 1)

    def size_of(residuals: Array) -> Array:
        return jnp.sort(jnp.abs(residuals[sample]))[2 * len(sample) // 3]

    def improve(fit: _Fit) -> _Fit:
        irls_weights = jnp.where(counted, jnp.fmin(2 * fit.size / jnp.abs(fit.residuals), 1), 0)

        def centred(r: Array) -> Array:
            r = jnp.where(counted, r, 0)
            return r - (irls_weights * r).sum() / irls_weights.sum() if intercept else r

        def curved(v: Array) -> Array:
            return jnp.where(chosen, X.rmatvec(irls_weights * centred(X.matvec(v))), 0)

        def finished(at: Iterate) -> Array:
            left = jnp.maximum(value - at.total_gain, 1e-4 * value)
            return (at.gain < 1e-3 * left) & (at.steps > 2) | (at.steps >= _MAX_CG_STEPS)

        residuals = centred(fit.residuals) / fit.size
        value, gradient = (
            (irls_weights * residuals**2).sum() / 2,
            X.rmatvec(irls_weights * residuals),
        )
        noise = jnp.log(dtype.type(2 * p)) * 4 * value / number
        chosen = fit.chosen | (gradient**2 / squares > noise)
        step = conjugate_gradients(curved, jnp.where(chosen, gradient, 0), squares, finished).x
        residuals = fit.size * (residuals - centred(X.matvec(step)))
        return _Fit(residuals, chosen, size_of(residuals), fit.size, fit.turn + 1)

    def running(fit: _Fit) -> Array:
        falls = (fit.size < _PROGRESS * fit.earlier_size) | (fit.turn < 2)
        return falls & (fit.size > 0) & (fit.turn < _MAX_ROUNDS)

    def sizes(y: Array) -> Array:
        deviations = y - jnp.median(y[sample])
        start = deviations if intercept else y
        size = size_of(start)
        first = _Fit(start, jnp.full(p, number >= 2 * p), size, size, jnp.int32(0))
        return jnp.stack([size_of(deviations), while_loop(running, improve, first).size])

    return sizes(y) if y.ndim == 1 else jax.vmap(sizes, 1, 1)(y)
