"""Kernel k-means."""

from functools import partial
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._base import check_choice, check_count, matmul, while_loop
from jaxprox._driver import minimize
from jaxprox.models._shared import dense_floats, lloyd
from jaxprox.penalties import Box
from jaxprox.solvers import FISTA

Method = Literal["lloyd", "factorization"]
METHODS = get_args(Method)

_MAX_STEPS, _INNER_STEPS, _SETTLED = 300, 20, 1e-4


def kernel_kmeans(K: Any, num_clusters: int, *, key: Array, method: Method = "lloyd") -> Array:
    """A cluster for each point, that keeps `Σ ‖φ(x) − mean of its cluster‖²` small.

    Args:
        K: The kernel matrix `φ(x_i)·φ(x_j)`.
        method: "lloyd" moves each point to the nearest mean. "factorization" minimises
            `‖K − GGᵀ‖²` over `G ≥ 0` and takes each row's largest entry; it suits a `K ≥ 0`.

    >>> import jax, numpy as np
    >>> x = np.array([0.0, 0.1, 5.0, 5.1])
    >>> labels = kernel_kmeans(np.exp(-((x[:, None] - x) ** 2)), 2, key=jax.random.key(0))
    >>> (labels == labels[0]).tolist()
    [True, True, False, False]

    Reference: Tang, "Big Data Optimization in Machine Learning", §2.4.2.
    """
    K = dense_floats(K, "K", "points", "points")
    check_count("num_clusters", num_clusters)
    check_choice("method", method, *METHODS)
    if K.shape[0] != K.shape[1] or num_clusters > len(K):
        raise ValueError(f"K must be square, with {num_clusters} points or more, not {K.shape}.")
    return _labels(K, key, num_clusters, method)


@partial(jax.jit, static_argnums=(2, 3))
def _labels(K: Array, key: Array, size: int, method: Method) -> Array:
    if method == "lloyd":
        return lloyd(partial(matmul, K), jnp.diagonal(K), size, key)
    return factorized(K, size, key).argmax(axis=1).astype(jnp.int32)


def factorized(K: Array, size: int, key: Array) -> Array:
    """`G`, by ADMM on `‖K − XGᵀ‖²` with `X = G`."""
    mu = 2 * jnp.linalg.norm(K) / size  # about the norm of the loss's Hessian, in any units

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        G, V, _, number = carry

        def hessian(factor: Array) -> Array:
            return 2 * matmul(factor.T, factor) + mu * jnp.eye(size, dtype=K.dtype)

        X = jnp.linalg.solve(hessian(G), (2 * matmul(K, G) + V + mu * G).T).T
        args = hessian(X), 2 * matmul(K, X) - V + mu * X
        new = minimize(
            _quadratic, Box(0.0), G, args=args, solver=FISTA(), tol=0, max_steps=_INNER_STEPS
        ).x
        change = jnp.linalg.norm(new - G) + jnp.linalg.norm(X - new)
        return new, V - mu * (X - new), change > _SETTLED * jnp.linalg.norm(new), number + 1

    # From the thesis's constant start all columns would stay equal.
    G = jax.random.uniform(key, (len(K), size), K.dtype) * jnp.sqrt(abs(K).mean() / size)
    start = G, jnp.zeros_like(G), jnp.bool_(True), jnp.int32(0)
    return while_loop(lambda carry: carry[2] & (carry[3] < _MAX_STEPS), step, start)[0]


def _quadratic(G: Array, hessian: Array, linear: Array) -> Array:
    return jnp.sum(G * (matmul(G, hessian) / 2 - linear))
