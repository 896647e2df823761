"""MixLasso."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxprox._base import Struct, check_choice, check_count, matmul, static
from jaxprox._driver import minimize
from jaxprox.models._shared import alike, dense_floats, lloyd, without_derivative
from jaxprox.models.latent._atoms import Additive, Atoms, checked_ratio, checked_steps, greedy_atoms
from jaxprox.models.latent._basis import Kernel, landmarks, whitening
from jaxprox.models.latent._em import Mixture, patterns
from jaxprox.penalties import GroupL2
from jaxprox.prox import unit_of
from jaxprox.solvers import FISTA

_MAX_ADDITIVE, _CLUSTERINGS, _CORRECTIVE_STEPS = 10, 3, 30
_MORE_MOVES_FOR_CURVES = 20  # each of their crossings makes further local minima


class MixedRegression(Struct):
    """The result of `mix_lasso`, as a pytree.

    Attributes:
        W: Components × features. With a kernel, the features are `kernel(X, landmarks)`.
        Z: Rows × components, as booleans: the assignments.
        error: The root mean square of the residuals.
        landmarks: Some rows of `X`, or None without a kernel.
    """

    W: Array
    Z: Array
    error: Array
    landmarks: Array | None
    kernel: Kernel | None = static()
    generalized: bool = static()

    def predict(self, X: Any) -> Array:
        """Rows × components: the value of each function."""
        X = dense_floats(X, "X", "rows", "features")
        width = (self.W if self.landmarks is None else self.landmarks).shape[1]
        if X.shape[1] != width:
            raise ValueError(f"X has {X.shape[1]} features, and the model {width}.")
        if self.kernel is not None and self.landmarks is not None:
            X = self.kernel(*alike(X, self.landmarks))
        return matmul(*alike(X, self.W.T))

    def assign(self, X: Any, y: Any) -> Array:
        """Rows × components, as booleans: those that best explain each `y`."""
        outputs, choices = self.predict(X), patterns(len(self.W), self.generalized)
        errors = _as_targets(y, outputs)[:, None] - matmul(outputs, choices.T.astype(outputs.dtype))
        return choices[abs(errors).argmin(axis=1)]


def mix_lasso(
    X: Any,
    y: Any,
    num_components: int,
    *,
    key: Array,
    generalized: bool = False,
    kernel: Kernel | None = None,
    max_rank: int = 16,
    strength_ratio: ArrayLike = 0.05,
    num_steps: int | None = None,
) -> MixedRegression:
    """Fit `y_i ≈ Σ_k z_ik f_k(x_i)` for unknown binary `z`, where each row has one function.

    A convex stage minimises `½‖y − Σ z_k ⊙ f_k(X)‖² + μ Σ ‖f_k‖` over all binary vectors `z_k`,
    greedily. It is rounded to `num_components` functions, which EM refines.

    Args:
        X: A dense matrix. Add a column of ones for intercepts.
        generalized: Let a row add up any subset of the functions, of which there are at most ten.
        kernel: `kernel(A, B)` gives the matrix between the rows of two matrices. By default the
            functions are linear.
        max_rank: With a kernel, a function combines at most this many of its columns. That is exact
            if the kernel has no higher rank, and otherwise keeps the functions smooth.
        strength_ratio: `μ`, over the value at which no atom would be used.
        num_steps: Of the convex stage, each of which adds an atom. By default 40 and ten a
            component. With 0 the refinement starts at random.

    >>> import jax, numpy as np
    >>> x = np.linspace(1, 2, 20)
    >>> model = mix_lasso(x[:, None], x * np.tile([3, -1], 10), 2, key=jax.random.key(0))
    >>> sorted(model.W[:, 0].round(3).tolist())
    [-1.0, 3.0]

    Reference: Yan, "Sublinear-Time Learning and Inference for High-Dimensional Models", §4.2.
    """
    X = dense_floats(X, "X", "rows", "features")
    y = _as_targets(y, X)
    check_count("num_components", num_components)
    check_count("max_rank", max_rank)
    check_choice("generalized", generalized, False, True)
    if num_components > (most := min(_MAX_ADDITIVE if generalized else len(X), len(X))):
        raise ValueError(f"num_components must be at most {most} here.")
    if kernel is not None and not (callable(kernel) and jnp.shape(kernel(X[:1], X)) == (1, len(X))):
        raise TypeError("kernel(A, B) must give a matrix, of the rows of A by those of B.")
    steps, ratio = checked_steps(num_steps, 40 + 10 * num_components), checked_ratio(strength_ratio)
    return _fit(
        X, y, ratio.astype(X.dtype), steps, key, num_components, generalized, kernel, max_rank
    )


def _as_targets(y: Any, X: Array) -> Array:
    if (y := dense_floats(y, "y", "rows")).size != len(X):
        raise ValueError(f"y has {y.size} entries for the {len(X)} rows of X.")
    return y.astype(X.dtype)


class _Regressions(Additive):
    X: Array
    y: Array
    Z: Array | None = None

    def residual_matrix(self, Z: Array, W: Array) -> Array:
        return self._residuals(Z, W)[:, None] * self.X

    def corrected(self, Z: Array, W: Array, newest: Array, strength: Array) -> Array:
        # A ridge regression would have atoms × features unknowns here, too many to factorise.
        loss, penalty = self._replace(Z=Z), GroupL2(strength, None)
        return minimize(loss, penalty, W, solver=FISTA(), max_steps=_CORRECTIVE_STEPS).x

    def __call__(self, W: Array) -> Array:
        return jnp.sum(self._residuals(self.Z, W) ** 2) / 2

    def _residuals(self, Z: Any, W: Array) -> Array:
        return self.y - jnp.sum(Z * matmul(W, self.X.T), axis=0)


@partial(jax.jit, static_argnums=(5, 6, 7, 8))
def _fit(
    X: Array,
    y: Array,
    ratio: Array,
    steps: Array,
    key: Array,
    size: int,
    additive: bool,
    kernel: Kernel | None,
    rank: int,
) -> MixedRegression:
    X, y, ratio = without_derivative("mix_lasso", (X, y, ratio))
    chosen, keys = None, jax.random.split(key, 4)
    if kernel is not None:
        chosen, useful = landmarks(kernel, X, min(rank, len(X)))
        X = jnp.where(useful[None], kernel(X, chosen), 0).astype(y.dtype)
        X = without_derivative("mix_lasso", X)  # the kernel may close over a traced value
    basis = jnp.where(X.any(axis=0)[:, None], whitening(X), 0)
    X, y = matmul(X, basis), y / (unit := unit_of(y))
    atoms = greedy_atoms(_Regressions(X, y), Atoms.empty(3 * size + 20, X), ratio, steps, keys[0])
    starts = atoms.strongest(size).W[None]
    if not additive:
        clusterings = jax.random.split(keys[1], _CLUSTERINGS)
        starts = jnp.vstack([jax.lax.map(partial(_typical, atoms, size), clusterings), starts])
    deviation = jnp.sqrt(jnp.mean(y**2) / X.shape[1])
    noise = jax.random.normal(keys[2], starts.shape, X.dtype) * deviation
    mixture = Mixture(X, y, size, additive)
    moves = (10 + 2 * size) * (1 if kernel is None else _MORE_MOVES_FOR_CURVES)
    W = mixture.refined(jnp.where(starts.any(2, keepdims=True), starts, noise), moves, keys[3])
    errors = mixture.errors(W := W + 0 * ratio)  # a bad traced ratio is NaN
    Z, error = mixture.patterns[errors.argmin(0)] > 0, unit * jnp.sqrt(errors.min(axis=0).mean())
    return MixedRegression(unit * matmul(W, basis.T), Z, error, chosen, kernel, additive)


def _typical(atoms: Atoms, size: int, key: Array) -> Array:
    """The functions of the commonest patterns of atoms. Few repeat, so they are clustered."""
    own = matmul(atoms.Z.T, atoms.W)
    labels = lloyd(lambda M: matmul(own, matmul(own.T, M)), jnp.sum(own**2, axis=1), size, key)
    members = jax.nn.one_hot(labels, size, dtype=own.dtype, axis=0)
    return matmul(members, own) / jnp.maximum(members.sum(axis=1, keepdims=True), 1)
