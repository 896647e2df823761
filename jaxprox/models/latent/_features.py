"""The Latent Feature Lasso."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxprox._base import Struct, check_count, conjugate_gradients, fori_loop, matmul, while_loop
from jaxprox.models._shared import alike, dense_floats, without_derivative
from jaxprox.models.latent._atoms import Additive, Atoms, checked_ratio, checked_steps, greedy_atoms
from jaxprox.prox import shrink_factor, unit_of

_RIDGE_STEPS = 8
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


class _Sums(Additive):
    X: Array

    def residual_matrix(self, Z: Array, W: Array) -> Array:
        return self.X - matmul(Z.T, W)

    def corrected(self, Z: Array, W: Array, newest: Array, strength: Array) -> Array:
        """Minimise in the newest atom, and then in all weights with `c_k = ‖W_k‖` held.

        The second is Yan's ridge regression (4.11). Atoms overlap so much that conjugate gradients
        on it far outpace proximal steps. It cannot move a row from zero, and so needs the first.
        """
        gram, linear = matmul(Z, Z.T), matmul(Z, self.X)
        counts = jnp.maximum(gram.diagonal(), 1)
        alone = W[newest] + (linear[newest] - matmul(gram[newest], W)) / counts[newest]
        shrink = shrink_factor(jnp.linalg.norm(alone), strength / counts[newest])
        W = W.at[newest].set(alone * shrink)
        # In the unknowns `W_k / √c_k` the ridge is the same for all, and finite for free rows.
        roots = jnp.linalg.norm(W, axis=1, keepdims=True) ** 0.5
        scaled = roots * gram * roots.T + strength * jnp.eye(len(Z), dtype=W.dtype)
        descent = roots * (linear - matmul(gram, W)) - strength * W / jnp.where(roots > 0, roots, 1)
        change = conjugate_gradients(
            partial(matmul, scaled),
            descent,
            scaled.diagonal()[:, None],
            lambda at: at.steps >= _RIDGE_STEPS,
        )
        return W + roots * change.x


@partial(jax.jit, static_argnums=4)
def _fit(X: Array, ratio: Array, steps: Array, key: Array, size: int) -> LatentFeatures:
    X, ratio = without_derivative("latent_feature_lasso", (X, ratio))
    X, keys = X / (unit := unit_of(X)), jax.random.split(key)
    # Both arrays come from one call of the generator, which is slow to compile.
    draws = jax.random.normal(keys[0], (2 * size + 4, sum(X.shape)), jnp.float32)
    guess, directions = draws[:size, : len(X)] > 0, draws[:, len(X) :].T
    # The convex stage only has to choose binary vectors, and single precision halves its time.
    reduced = _leading(X, directions.astype(X.dtype)).astype(jnp.float32)
    empty = Atoms.empty(4 * size + 4, reduced)
    atoms = greedy_atoms(_Sums(reduced), empty, ratio.astype(jnp.float32), steps, keys[1])
    Z, W = atoms.strongest(size)
    Z, W = _alternated(X, jnp.where(W.any(axis=1, keepdims=True), Z > 0, guess).astype(X.dtype))
    W += 0 * ratio  # a bad traced ratio is NaN
    return LatentFeatures(Z.T > 0, unit * W, unit * jnp.sqrt(jnp.mean((X - matmul(Z.T, W)) ** 2)))


def _leading(X: Array, start: Array) -> Array:
    """Randomised subspace iteration: the features can only use the leading subspace of `X`."""
    if start.shape[1] >= X.shape[1]:
        return X
    basis = fori_loop(0, 3, lambda _, at: jnp.linalg.qr(matmul(matmul(X, at).T, X).T)[0], start)
    return matmul(X, basis)


def _alternated(X: Array, Z: Array) -> tuple[Array, Array]:
    """Fit weights to assignments and assignments to weights, until neither changes."""

    def alternate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        _, _, Z, number = carry
        W = _least_squares(Z, matmul(Z, X))
        return Z, W, _encoded(X, W, Z), number + 1

    def running(carry: tuple[Array, ...]) -> Array:
        Z, _, following, number = carry
        return (number == 0) | (jnp.any(following != Z) & (number <= _MAX_ALTERNATIONS))

    start = Z, jnp.zeros((len(Z), X.shape[1]), X.dtype), Z, jnp.int32(0)
    Z, W, *_ = while_loop(running, alternate, start)
    return Z, W


def _least_squares(rows: Array, products: Array) -> Array:
    return matmul(jnp.linalg.pinv(matmul(rows, rows.T), hermitian=True), products)


@jax.jit
def _encoded(X: Array, W: Array, known: Array | None = None) -> Array:
    """Features × rows. A row keeps its `known` code unless a better one is found."""
    gram, linear = matmul(W, W.T), matmul(W, X.T)

    def descend(Z: Array, sweeps: int, binary: bool) -> Array:
        def visit(turn: Array, Z: Array) -> Array:
            k = turn % len(W)
            step = (linear[k] - matmul(gram[k], Z)) / gram[k, k]
            best = jnp.where(gram[k, k] > 0, Z[k] + step, 0)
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
