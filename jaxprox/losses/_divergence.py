"""Deviances under a log link, in forms that keep their digits where the fit is close."""

import math

import jax.numpy as jnp
from jax import Array

_SERIES_UP_TO = 0.25


def divergence(counts: Array, rates: Array, log_ratios: Array) -> Array:
    """`rates − counts − counts · log_ratios`, for `log_ratios = log(rates / counts)`."""
    small = jnp.abs(log_ratios) < _SERIES_UP_TO
    u = jnp.where(small, log_ratios, 0)
    terms = jnp.where(small, counts * u**2 * _series(u), rates - counts * (1 + log_ratios))
    return jnp.where(counts > 0, terms, rates)


def mixed_divergence(rates: Array, log_rates: Array, excess: Array) -> Array:
    """`divergence` for the counts `rates − excess`. A rate may have underflowed to zero."""
    counts, near = jnp.maximum(rates - excess, 0), jnp.abs(excess) < rates / 2
    close = -jnp.log1p(-excess / jnp.where(near, rates, jnp.inf))
    return divergence(counts, rates, jnp.where(near, close, log_rates - log_where_positive(counts)))


def log_where_positive(values: Array) -> Array:
    return jnp.log(jnp.where(values > 0, values, 1))


def exp_remainder(u: Array) -> Array:
    """`(exp(u) − 1 − u) / u²`."""
    small = jnp.abs(u) < _SERIES_UP_TO
    large = jnp.where(small, 1, u)
    return jnp.where(small, _series(jnp.where(small, u, 0)), (jnp.expm1(large) - large) / large**2)


def _series(u: Array) -> Array:
    """`exp_remainder` of a small `u`."""
    series = jnp.zeros_like(u)
    for k in reversed(range(2, 14 if u.dtype == jnp.float64 else 8)):
        series = series * u + 1 / math.factorial(k)
    return series
