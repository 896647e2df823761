"""Singular value thresholding."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxprox._base import as_floats, matmul
from jaxprox.prox._common import as_threshold, scaled


def nuclear(x: ArrayLike, t: ArrayLike) -> Array:
    """`U max(Σ − t, 0) Vᴴ` for `x = U Σ Vᴴ`: the prox of `t` times the sum of singular values.

    Its derivative is finite at repeated and zero singular values too.

    >>> nuclear([[3.0, 0.0], [0.0, 0.5]], 1.0).tolist()
    [[2.0, 0.0], [0.0, 0.0]]

    Reference: Cai, Candès and Shen, "A Singular Value Thresholding Algorithm for Matrix
    Completion".
    """
    x = as_floats(x)
    t = as_threshold(t, x)
    if x.ndim != 2 or t.ndim != 0:
        raise ValueError(
            f"The nuclear norm takes a matrix and a number, not shapes {x.shape} and {t.shape}."
        )
    return _threshold(x, t) if x.shape[0] >= x.shape[1] else _threshold(x.T, t).T


@jax.custom_jvp
def _threshold(tall: Array, t: Array) -> Array:
    left, values, right = jnp.linalg.svd(tall, full_matrices=False)
    return matmul(scaled(left, jnp.maximum(values - t, 0)[None]), right)


@_threshold.defjvp
def _threshold_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # Divided differences of the thresholding stay in [0, 1], where those of an SVD blow up.
    (tall, t), (d_tall, d_t) = primals, tangents
    left, values, right = jnp.linalg.svd(tall, full_matrices=False)
    shrunk = jnp.maximum(values - t, 0)
    kept = (values > t) | (t == 0)

    def ratio(top: Array, bottom: Array, use_limit: Array, limit: Array) -> Array:
        return jnp.where(use_limit, limit.astype(top.dtype), top / jnp.where(use_limit, 1, bottom))

    rotated = matmul(d_tall, right.conj().T)
    core = matmul(left.conj().T, rotated)
    sums = values[:, None] + values[None]
    symmetric = ratio(
        shrunk[:, None] - shrunk[None],
        values[:, None] - values[None],
        kept[:, None] == kept[None],
        kept,
    )
    skew = ratio(shrunk[:, None] + shrunk[None], sums, sums == 0, kept)
    inside = (scaled(core + core.conj().T, symmetric) + scaled(core - core.conj().T, skew)) / 2
    outside = scaled(rotated - matmul(left, core), ratio(shrunk, values, values == 0, kept)[None])
    tangent = (
        matmul(left, inside - jnp.diag(jnp.where(kept, d_t, 0)).astype(inside.dtype)) + outside
    )
    return matmul(scaled(left, shrunk[None]), right), matmul(tangent, right)
