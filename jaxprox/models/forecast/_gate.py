"""The probability that a window belongs to each cluster."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._base import Struct, matmul
from jaxprox._driver import minimize
from jaxprox.losses import Multinomial
from jaxprox.models.forecast._clusters import Method, kernel_kmeans
from jaxprox.models.forecast._embedding import gaussian
from jaxprox.penalties import SquaredL2
from jaxprox.solvers import FISTA

_RIDGE = 3e-4


class Gate(Struct):
    """A logistic classifier of clusters, in the features of a Gaussian kernel."""

    points: Array
    weights: Array
    intercept: Array
    gamma: Array

    def __call__(self, inputs: Array) -> Array:
        similarities = gaussian(self.gamma, inputs, self.points)
        return jax.nn.softmax(matmul(similarities, self.weights) + self.intercept[None])


def fit_gate(points: Array, gamma: Array, size: int, method: Method, key: Array) -> Gate:
    """Its features are the mean similarity to each cluster, in which Lloyd's rule is linear."""
    K = gaussian(gamma, points, points)
    labels = kernel_kmeans(K, min(size, len(K)), key=key, method=method)
    members = jax.nn.one_hot(labels, size, dtype=K.dtype)
    means = members / jnp.maximum(members.sum(axis=0, keepdims=True), 1)
    if size == 1:
        return Gate(points, means, jnp.zeros(1, K.dtype), gamma)
    # Label smoothing keeps the intercept of an empty cluster finite.
    loss = Multinomial(matmul(K, means), (members + 1e-4) / (1 + size * 1e-4), fit_intercept=True)
    x = minimize(loss, SquaredL2(_RIDGE), solver=FISTA(), max_steps=300).x
    return Gate(points, matmul(means, x), loss.intercept(x), gamma)
