"""The fit of photon counts."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxprox._base import Flag, PyTree, nonnegative
from jaxprox.penalties._base import Penalty, total
from jaxprox.penalties._parameters import float_tree, per_entry, real_tree, scalar
from jaxprox.prox import as_real_floats, safe_sqrt


class KullbackLeibler(Penalty):
    """`Σ_j z_j − counts_j · log z_j` on `z ≥ 0`: the Poisson likelihood of the means `z`.

    Its gradient is unbounded, so it is a penalty and not a loss. Write `Composed(
    KullbackLeibler(counts), blur, offset=-background)` for the means `blur(x) + background`.

    >>> KullbackLeibler([2.0, 0.0]).prox([2.0, 0.5]).tolist()
    [2.0, 0.0]

    Reference: Figueiredo and Bioucas-Dias, "Restoration of Poissonian Images Using Alternating
    Direction Optimization".
    """

    counts: PyTree

    def __post_init__(self) -> None:
        self._set(counts=real_tree(self.counts, "counts"))
        self._valid()

    def __call__(self, x: PyTree) -> Array:
        return total(self._map(lambda z, counts: _terms(z, counts, z, z), x))

    def prox(self, x: PyTree, step: ArrayLike = 1.0) -> PyTree:
        def positive_root(v: Array, counts: Array) -> Array:
            """Of `z² − (v − t) z − t · counts`, in the form that does not cancel."""
            t = scalar(step, v, "step")
            half = (v - t) / 2
            larger = jnp.abs(half) + safe_sqrt(half * half + t * counts)
            return jnp.where(half > 0, larger, t * counts / jnp.where(larger > 0, larger, 1))

        return self._map(positive_root, x)

    def _above_least(self, x: PyTree) -> Array:
        def deviances(z: Array, counts: Array) -> Array:
            return _terms(z, counts, z - counts, z / jnp.where(counts > 0, counts, 1))

        return total(self._map(deviances, x))

    def _valid(self) -> Flag:
        valid: Flag = True
        for leaf in jax.tree.leaves(self.counts):
            valid &= nonnegative(leaf, "counts")
        return valid

    def _map(self, function: Any, x: PyTree) -> PyTree:
        x = jax.tree.map(lambda z: as_real_floats(z, "KullbackLeibler needs"), float_tree(x))
        return jax.tree.map(function, x, per_entry(self.counts, x, "counts"))


def _terms(z: Array, counts: Array, linear: Array, ratio: Array) -> Array:
    outside = (z < 0) | (z == 0) & (counts > 0)
    return jnp.where(outside, jnp.inf, linear - counts * jnp.log(jnp.where(z > 0, ratio, 1)))
