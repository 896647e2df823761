"""Checks on a covariance matrix and its penalty weights."""

from typing import Any

import numpy as np
from jax import Array

from jaxprox._base import (
    Flag,
    as_numbers,
    as_reals,
    float_dtype,
    inspectable,
    nonnegative,
    require,
    to_device,
)
from jaxprox.linalg import is_scipy_sparse
from jaxprox.losses import MAX_ORDER

_ROWS_IN_CACHE = 64


def as_symmetric(matrix: Any, name: str) -> tuple[Array, Flag]:
    """A finite symmetric matrix, and under a trace whether it is one."""
    matrix = as_numbers(matrix.toarray() if is_scipy_sparse(matrix) else matrix, name)
    if matrix.dtype.kind == "c":
        raise TypeError(f"{name} must be real.")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.size == 0:
        raise ValueError(
            f"{name} must be a square matrix, not shape {matrix.shape}. For samples in the rows "
            "of X, S is numpy.cov(X, rowvar=False, bias=True)."
        )
    if len(matrix) > MAX_ORDER:
        raise ValueError(f"{name} has {len(matrix)} rows, and at most {MAX_ORDER} are supported.")
    dtype = float_dtype(matrix.dtype)
    xp, values = inspectable(matrix)
    values = values.astype(dtype, copy=False)
    valid = require(xp.isfinite(values), f"{name} holds NaN or inf. Drop or impute missing data.")
    units = xp.sqrt((1e-6 if dtype == np.float64 else 1e-4) * xp.abs(xp.diagonal(values)))
    height = _ROWS_IN_CACHE if xp is np else len(values)
    for first in range(0, len(values), height):
        rows, before = slice(first, first + height), slice(first + height)
        difference = xp.abs(values[rows, before] - values[before, rows].T)
        valid &= require(difference <= xp.outer(units[rows], units[before]), _not_symmetric(name))
    return to_device(matrix, dtype), valid


def as_weights(weights: Any, name: str, order: int, diagonal: bool) -> tuple[Any, Flag]:
    """One number, or a symmetric matrix with `inf` where an entry is forced to zero."""
    if not isinstance(diagonal, bool | np.bool_):
        raise TypeError(f"penalize_diagonal must be True or False, not {diagonal!r}.")
    weights = as_reals(weights, name)
    if weights.ndim == 0:
        return weights, nonnegative(weights, name)
    if weights.shape != (order, order):
        raise ValueError(
            f"{name} must be a number or a matrix of shape {(order, order)}, not {weights.shape}. "
            "For several strengths, use graphical_lasso_path or jax.vmap."
        )
    xp, values = inspectable(weights)
    valid = nonnegative(values, name, finite=False)
    valid &= require(xp.isclose(values, values.T, rtol=1e-5, atol=0), _not_symmetric(name))
    if diagonal:
        valid &= require(
            xp.isfinite(xp.diagonal(values)), f"The diagonal of {name} must be finite."
        )
    return weights, valid


def _not_symmetric(name: str) -> str:
    return f"{name} is not symmetric. If that is only noise, pass ({name} + {name}.T) / 2."
