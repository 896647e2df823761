"""Standard errors of a maximum-likelihood fit, from the Fisher information.

Reference: McCullagh and Nelder, "Generalized Linear Models", §2.5.
"""

from typing import Any

import jax
import numpy as np
import scipy.sparse

from jaxprox.losses import inverse_link

_MOST_COEFFICIENTS = 2048
_VARIANCES = {
    "squared": lambda mean, _: np.ones_like(mean),
    "poisson": lambda mean, _: mean,
    "tweedie": lambda mean, loss: mean ** float(loss.power),
    "negative_binomial": lambda mean, loss: mean + float(loss.dispersion) * mean**2,
    "logistic": lambda mean, _: mean * (1 - mean),
}


def standard_errors(model: Any, loss: Any, design: Any, x: Any, data: Any, free: Any) -> Any:
    """In the order of `coef_table`, with NaN off the `free` columns; or why there are none."""
    X, y, z, weights = data
    if loss._engine_name not in (*_VARIANCES, "multinomial", "cox"):
        return "this loss is no likelihood that is known here"
    if free.sum() * (z.size // len(z)) > _MOST_COEFFICIENTS:
        return f"there are more than {_MOST_COEFFICIENTS} coefficients"
    if loss._engine_name == "cox":
        scales = np.ones(len(free)) if design.scales is None else design.scales
        places, scales = np.flatnonzero(free & ~design.omitted), scales[free & ~design.omitted]
        information = weights.sum() * np.asarray(_hessian(loss, x), float)[np.ix_(places, places)]
        table = np.full(len(free), np.nan)
        table[places] = _errors(information, np.diag(1 / scales), np.finfo(X.dtype).eps)[0]
        return table
    X, to_original = X[:, np.flatnonzero(free)], np.eye(free.sum() + model.fit_intercept)
    if model.fit_intercept:  # full columns are centred, which spares the digits of a year or a date
        is_sparse, ones = scipy.sparse.issparse(X), np.ones((len(z), 1))
        means = (weights @ X) / weights.sum() * (np.ravel((X != 0).sum(axis=0)) > len(z) / 2)
        form = scipy.sparse.csr_array if is_sparse else np.asarray
        stack = scipy.sparse.hstack if is_sparse else np.hstack
        X, free = stack([form(ones), X - form(ones) @ form(means[None])]), np.append(True, free)
        to_original[0, 1:] = -means
    table = np.full((z.size // len(z), len(free)), np.nan)
    z = np.where(weights > 0, z.T, 0).T.astype(float)
    found = _of_glm(loss, X, y, z if loss._link == "softmax" else z.ravel(), weights, to_original)
    table[:, free] = found.reshape(len(table), -1)
    return table.ravel()


def _of_glm(
    loss: Any, X: Any, y: Any, z: np.ndarray, weights: np.ndarray, contrasts: np.ndarray
) -> np.ndarray:
    """Of the `contrasts` in each output. Pearson's χ² estimates an unknown dispersion."""

    def gram(row_weights: np.ndarray) -> np.ndarray:
        found = X.T @ (scipy.sparse.diags_array(weights * row_weights) @ X)
        return found.toarray() if scipy.sparse.issparse(found) else found

    mean = inverse_link(loss._link, z)
    if loss._link == "softmax":
        classes = np.eye(k := z.shape[1])
        blocks = [
            [gram(mean[:, a] * (classes[a, b] - mean[:, b])) for b in range(k)] for a in range(k)
        ]
        return _errors(np.block(blocks), np.kron(classes - 1 / k, contrasts))[0]
    variances = np.maximum(_VARIANCES[loss._engine_name](mean, loss), np.finfo(float).tiny)
    slopes = mean if loss._link == "log" else variances
    errors, rank = _errors(gram(slopes**2 / variances), contrasts)
    if loss._engine_name not in ("squared", "tweedie"):
        return errors
    freedom = np.count_nonzero(weights) - rank
    return errors * (
        np.sqrt(weights @ ((y - mean) ** 2 / variances) / freedom) if freedom > 0 else np.nan
    )


@jax.jit
def _hessian(loss: Any, x: jax.Array) -> jax.Array:
    return jax.lax.map(jax.linearize(jax.grad(loss), x)[1], jax.numpy.eye(x.size, dtype=x.dtype))


def _errors(information: np.ndarray, contrasts: np.ndarray, eps: float = 2e-16) -> tuple[Any, int]:
    """Those of the `contrasts`, with NaN for any that the data does not determine; and the rank."""
    units = np.sqrt(np.where(np.diag(information) > 0, np.diag(information), 1))
    values, vectors = np.linalg.eigh(information / np.outer(units, units))
    parts, known = (contrasts / units @ vectors) ** 2, values > 100 * eps * values[-1]
    determined = parts[:, ~known].sum(axis=1) <= eps**0.5 * parts.sum(axis=1)
    return np.where(determined, np.sqrt(parts[:, known] @ (1 / values[known])), np.nan), known.sum()
