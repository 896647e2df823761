"""The sorted l1 norm."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxprox import prox
from jaxprox._base import Flag, PyTree, as_reals, nonnegative
from jaxprox.penalties._base import Norm
from jaxprox.penalties._names import by_name
from jaxprox.penalties._parameters import (
    as_one_array,
    largest_ratio,
    one_number,
    scalar,
    times,
    valid_weights,
)
from jaxprox.prox import non_increasing, per_rank, weighted


class SLOPE(Norm):
    """The sorted l1 norm, `strength · Σ_k w_k |x|_(k)`, where `|x|_(1)` is the largest size.

    Args:
        weights: One per entry, from the largest down. For a false discovery rate `q` they are
            `scipy.stats.norm.isf(q · k / (2 p))`, for `k = 1, …, p`.

    >>> float(SLOPE(1.0, [2.0, 1.0])([1.0, -3.0]))
    7.0

    Reference: Bogdan, van den Berg, Sabatti, Su and Candès, "SLOPE: Adaptive Variable Selection
    via Convex Optimization".
    """

    strength: ArrayLike
    weights: Any
    _ties_entries, _engine_name = True, "slope"

    def __post_init__(self) -> None:
        self._set(strength=as_reals(self.strength, "strength"))
        self._set(weights=as_reals(by_name(self.weights, None, "weights", "rank"), "weights"))
        self._valid()

    def __call__(self, x: PyTree) -> Array:
        array, _ = as_one_array(x)
        return times(self._strengths(array), _sorted_sizes(array)).sum()

    def prox(self, x: PyTree, step: ArrayLike = 1.0) -> PyTree:
        array, restore = as_one_array(x)
        t = weighted(scalar(step, array, "step"), self._strengths(array))
        return restore(prox.slope(array, t))

    def dual_norm(self, v: PyTree) -> Array:
        array, _ = as_one_array(v)
        return largest_ratio(_sorted_sizes(array).cumsum(), self._strengths(array).cumsum())

    def _engine_parameters(self, x: Array) -> dict[str, Any]:
        per_rank(self.weights, x, "weights")
        return {"strength": one_number(self.strength), "group_weights": self.weights}

    def _valid(self) -> Flag:
        valid = nonnegative(self.strength, "strength") & valid_weights(self.weights)
        return valid & non_increasing(self.weights, "weights")

    def _strengths(self, x: Array) -> Array:
        strength = scalar(self.strength, x)
        return weighted(strength, per_rank(jnp.asarray(self.weights, strength.dtype), x, "weights"))


def _sorted_sizes(x: Array) -> Array:
    return -jnp.sort(-jnp.abs(x).ravel())
