"""The nuclear norm."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxprox import prox
from jaxprox._base import Flag, PyTree, as_reals, concatenate, nonnegative
from jaxprox.penalties._base import Norm
from jaxprox.penalties._parameters import float_tree, largest_ratio, scalar, surely_positive
from jaxprox.prox import nuclear_norm


class Nuclear(Norm):
    """`strength · Σ_i σ_i(x)`, the sum of the singular values of each leaf.

    A leaf is a matrix, or a stack of them in its last two axes.

    >>> float(Nuclear(2.0)([[3.0, 0.0], [0.0, -1.0]]))
    8.0

    Reference: Recht, Fazel and Parrilo, "Guaranteed Minimum-Rank Solutions of Linear Matrix
    Equations via Nuclear Norm Minimization".
    """

    strength: ArrayLike

    def __post_init__(self) -> None:
        self._set(strength=as_reals(self.strength, "strength"))
        self._valid()

    def __call__(self, x: PyTree) -> Array:
        norms = concatenate([_norms(leaf) for leaf in _matrices(x)])
        return scalar(self.strength, norms) * norms.sum()

    def prox(self, x: PyTree, step: ArrayLike = 1.0) -> PyTree:
        x = float_tree(x)
        t = scalar(step, x, "step") * scalar(self.strength, x)
        return jax.tree.map(lambda leaf: prox.nuclear(leaf, t), x)

    def dual_norm(self, v: PyTree) -> Array:
        values = concatenate([jnp.linalg.svd(leaf, compute_uv=False) for leaf in _matrices(v)])
        return largest_ratio(values, scalar(self.strength, values))

    def _is_coercive(self) -> bool:
        return surely_positive(self.strength)

    def _valid(self) -> Flag:
        return nonnegative(self.strength, "strength")


def _norms(stack: Array) -> Array:
    return nuclear_norm(stack) if stack.ndim == 2 else jax.vmap(_norms)(stack)


def _matrices(x: PyTree) -> list[Array]:
    leaves = jax.tree.leaves(float_tree(x))
    for leaf in leaves:
        if leaf.ndim < 2:
            raise ValueError(
                f"Nuclear needs matrices, but x has a leaf of shape {leaf.shape}. "
                "Use PerLeaf to penalise only some leaves."
            )
    return leaves
