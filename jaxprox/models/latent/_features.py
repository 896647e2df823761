"""The Latent Feature Lasso."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxprox._base import Struct, check_count, fori_loop, matmul, while_loop
from jaxprox.models._shared import alike, dense_floats
from jaxprox.models.latent._atoms import Additive, Atoms, checked_ratio, checked_steps, greedy_atoms
from jaxprox.prox import unit_of

_RELAXED_SWEEPS, _BINARY_SWEEPS, _MAX_ALTERNATIONS = 10, 4, 100


class LatentFeatures(Struct):
    """The result of `latent_feature_lasso`, as a pytree.

    Attributes:
        Z: Rows × features, as booleans.
        W: Features × columns.
        error: The root mean square of `X − Z @ W`.
    """

    Z: Array
    W: Array
    error: Array

    def encode(self, X: Any) -> Array:
        """For each row `x`, binary `z` with a small `‖x − z @ W‖`, by rounding and local search."""
        X = dense_floats(X, "X", "rows", "columns")
        if X.shape[1] != self.W.shape[1]:
            raise ValueError(f"X has {X.shape[1]} columns, and the model {self.W.shape[1]}.")
        X, W = alike(X, self.W)
        unit = unit_of(W)
        return _encoded(X / unit, W / unit).T > 0


def latent_feature_lasso(
    X: Any,
    num_features: int,
    *,
    key: Array,
    strength_ratio: ArrayLike = 0.03,
    num_steps: int | None = None,
) -> LatentFeatures:
    """Explain each row as a sum of some of a few features: `X ≈ Z @ W` with binary `Z`.

    A convex stage minimises `½‖X − Σ z_k w_kᵀ‖² + μ Σ ‖w_k‖` over all binary vectors `z_k`,
    greedily. Its strongest atoms then start an alternating minimisation of the error.

    Args:
        X: A dense matrix. There is no intercept, but a feature may be in every row.
        strength_ratio: `μ`, over the value at which no atom would be used.
        num_steps: Of the convex stage, each of which adds an atom. By default 20 and ten a
            feature. With 0 the alternation starts at random.

    >>> import jax
    >>> X = [[2.0, 0.0, 0.0], [0.0, 1.0, 1.0], [2.0, 1.0, 1.0], [2.0, 0.0, 0.0]]
    >>> model = latent_feature_lasso(X, 2, key=jax.random.key(0))
    >>> model.Z.sum(axis=1).tolist(), bool(model.error < 1e-4)
    ([1, 1, 2, 1], True)

    Reference: Yan, "Sublinear-Time Learning and Inference for High-Dimensional Models", §4.1.
    """
    X = dense_floats(X, "X", "rows", "columns")
    check_count("num_features", num_features)
    if num_features > len(X):
        raise ValueError(f"num_features must not exceed the {len(X)} rows of X.")
    steps = checked_steps(num_steps, 20 + 10 * num_features)
    return _fit(X, checked_ratio(strength_ratio).astype(X.dtype), steps, key, num_features)


class _Quadratic(Struct):
    gram: Array
    linear: Array
    constant: Array

    def __call__(self, W: Array) -> Array:
        return self.constant + jnp.sum(W * (matmul(self.gram, W) / 2 - self.linear))


class _Sums(Additive):
    X: Array

    def pulls(self, Z: Array, W: Array) -> Array:
        return self.X - matmul(Z.T, W)

    def restricted(self, Z: Array) -> _Quadratic:
        return _Quadratic(matmul(Z, Z.T), matmul(Z, self.X), jnp.sum(self.X**2) / 2)


@partial(jax.jit, static_argnums=4)
def _fit(X: Array, ratio: Array, steps: Array, key: Array, size: int) -> LatentFeatures:
    X, keys = jax.lax.stop_gradient(X) / (unit := unit_of(X)), jax.random.split(key, 3)
    reduced = _leading(X, 2 * size + 4, keys[0])
    atoms = greedy_atoms(_Sums(reduced), Atoms.empty(4 * size + 4, reduced), ratio, steps, keys[1])
    Z, W = atoms.strongest(size)
    guess = jax.random.bernoulli(keys[2], shape=Z.shape).astype(Z.dtype)
    Z = jnp.where(W.any(axis=1, keepdims=True), Z, guess)

    def alternate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        Z = _encoded(X, _weights(X, carry[0]), carry[0])
        return Z, jnp.any(carry[0] != Z), carry[2] + 1

    start = Z, jnp.bool_(True), jnp.int32(0)
    Z = while_loop(lambda carry: carry[1] & (carry[2] < _MAX_ALTERNATIONS), alternate, start)[0]
    W = _weights(X, Z) + 0 * ratio  # a bad traced ratio is NaN
    return LatentFeatures(Z.T > 0, unit * W, unit * jnp.sqrt(jnp.mean((X - matmul(Z.T, W)) ** 2)))


def _leading(X: Array, rank: int, key: Array) -> Array:
    """The rows in a basis of about their leading subspace, which is all that features can use."""
    if rank >= X.shape[1]:
        return X
    basis = jax.random.normal(key, (X.shape[1], rank), X.dtype)
    basis = fori_loop(0, 3, lambda _, at: jnp.linalg.qr(matmul(matmul(X, at).T, X).T)[0], basis)
    return matmul(X, basis)


def _least_squares(rows: Array, products: Array) -> Array:
    return matmul(jnp.linalg.pinv(matmul(rows, rows.T), hermitian=True), products)


def _weights(X: Array, Z: Array) -> Array:
    return _least_squares(Z, matmul(Z, X))


@jax.jit
def _encoded(X: Array, W: Array, known: Array | None = None) -> Array:
    """Features × rows. A row keeps its `known` code unless a better one is found."""
    gram, linear = matmul(W, W.T), matmul(W, X.T)

    def descend(Z: Array, sweeps: int, binary: bool) -> Array:
        def visit(turn: Array, Z: Array) -> Array:
            k = turn % len(W)
            best = jnp.where(
                gram[k, k] > 0, Z[k] + (linear[k] - matmul(gram[k], Z)) / gram[k, k], 0
            )
            return Z.at[k].set((best > 0.5).astype(Z.dtype) if binary else jnp.clip(best, 0, 1))

        return fori_loop(0, sweeps * len(W), visit, Z)

    def cost(Z: Array) -> Array:
        return jnp.sum(Z * (matmul(gram, Z) / 2 - linear), axis=0)

    relaxed = descend(jnp.clip(_least_squares(W, linear), 0, 1), _RELAXED_SWEEPS, False)
    Z = descend(relaxed, _BINARY_SWEEPS, True)
    if known is None:
        return Z
    known = descend(known, 1, True)
    return jnp.where(cost(Z) < cost(known), Z, known)
