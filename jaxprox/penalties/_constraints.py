"""Constraints on all entries of `x` together. Their value is 0 inside and `inf` outside."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxprox import prox
from jaxprox._base import Flag, PyTree, as_reals, nonnegative
from jaxprox.penalties._base import Penalty
from jaxprox.penalties._parameters import as_one_array, one_number, scalar
from jaxprox.prox import euclidean_norm


class _BoundedSet(Penalty):
    _summand = "set"

    def _is_coercive(self) -> bool:
        return True

    def _dual_scale(self, v: PyTree) -> Array:
        return scalar(1.0, v)

    def _project(self, projection: Callable[..., Array], x: PyTree, size: ArrayLike) -> PyTree:
        array, restore = as_one_array(x)
        return restore(projection(array, scalar(size, array, "The size of the set")))


class Simplex(_BoundedSet):
    """The constraint `x ≥ 0, Σ x = total`.

    >>> Simplex().prox([1.0, 0.5, -1.0]).tolist()
    [0.75, 0.25, 0.0]

    Reference: Condat, "Fast Projection onto the Simplex and the l1 Ball".
    """

    total: ArrayLike = 1.0
    _engine_name = "simplex"

    def __post_init__(self) -> None:
        self._set(total=as_reals(self.total, "total"))
        self._valid()

    def __call__(self, x: PyTree) -> Array:
        array, _ = as_one_array(x)
        total = scalar(self.total, array, "total")
        excess = jnp.where(jnp.any(array < 0), jnp.inf, jnp.abs(array.sum() - total))
        return _indicator(excess, total, array)

    def prox(self, x: PyTree, step: ArrayLike = 1.0) -> PyTree:
        return self._project(prox.simplex, x, self.total)

    def _conjugate(self, v: PyTree) -> Array:
        return scalar(self.total, v) * as_one_array(v)[0].max()

    def _polytope(self) -> tuple[ArrayLike, bool]:
        return self.total, False

    def _engine_parameters(self, x: Array) -> dict[str, Any]:
        return {"strength": 1.0, "group_weights": one_number(self.total, "total")}

    def _valid(self) -> Flag:
        return nonnegative(self.total, "total")


class _Ball(_BoundedSet):
    radius: ArrayLike = 1.0

    def __post_init__(self) -> None:
        self._set(radius=as_reals(self.radius, "radius"))
        self._valid()

    def _valid(self) -> Flag:
        return nonnegative(self.radius, "radius")

    def _engine_parameters(self, x: Array) -> dict[str, Any]:
        return {"strength": 1.0, "group_weights": one_number(self.radius, "radius")}

    def _contains(self, x: PyTree, norm: Callable[[Array], Array]) -> Array:
        array, _ = as_one_array(x)
        radius = scalar(self.radius, array, "radius")
        return _indicator(norm(array) - radius, radius, array)


class L1Ball(_Ball):
    """The constraint `Σ |x_j| ≤ radius`.

    >>> L1Ball(1.0).prox([1.0, -0.5, 0.1]).tolist()
    [0.75, -0.25, 0.0]

    Reference: Condat, "Fast Projection onto the Simplex and the l1 Ball".
    """

    _engine_name = "l1_ball"

    def __call__(self, x: PyTree) -> Array:
        return self._contains(x, lambda array: jnp.abs(array).sum())

    def prox(self, x: PyTree, step: ArrayLike = 1.0) -> PyTree:
        return self._project(prox.l1_ball, x, self.radius)

    def _conjugate(self, v: PyTree) -> Array:
        return scalar(self.radius, v) * jnp.abs(as_one_array(v)[0]).max()

    def _polytope(self) -> tuple[ArrayLike, bool]:
        return self.radius, True


class L2Ball(_Ball):
    """The constraint `‖x‖₂ ≤ radius`.

    >>> L2Ball(5.0).prox([6.0, 8.0]).tolist()
    [3.0, 4.0]

    Reference: Parikh and Boyd, "Proximal Algorithms".
    """

    _engine_name = "l2_ball"

    def __call__(self, x: PyTree) -> Array:
        return self._contains(x, euclidean_norm)

    def prox(self, x: PyTree, step: ArrayLike = 1.0) -> PyTree:
        return self._project(prox.l2_ball, x, self.radius)

    def _conjugate(self, v: PyTree) -> Array:
        return scalar(self.radius, v) * euclidean_norm(as_one_array(v)[0])


def _indicator(excess: Array, size: Array, x: Array) -> Array:
    """Zero up to the rounding error of a projection, and infinite beyond."""
    rounding = (16 + 2 * x.size**0.5) * jnp.finfo(size.dtype).eps * size
    return jnp.where(excess <= rounding, jnp.zeros_like(size), jnp.inf)
