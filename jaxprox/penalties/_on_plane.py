"""A penalty under one linear equation or inequality."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxprox._base import Layout, PyTree, increasing_root, inner, jacobian_product, static, sums
from jaxprox.penalties._base import Penalty, gauge_lambda_max
from jaxprox.penalties._elementwise import Box
from jaxprox.penalties._parameters import float_tree, per_entry

_GROWTH = 64  # of the multiplier in one step, where the prox does not respond to it


class OnPlane(Penalty):
    """`penalty(x)` where the one number `apply(row, x)` lies within `bounds`.

    Its prox is `penalty.prox(x − μ a)`, for the normal `a` and the multiplier `μ` that meets the
    constraint. A solver calls it only on such points, so its value does not test them again.

    Reference: Kiwiel, "Breakpoint Searching Algorithms for the Continuous Quadratic Knapsack
    Problem".
    """

    penalty: Penalty
    row: Any
    apply: Callable[[Any, PyTree], PyTree] = static()
    bounds: Box

    def __call__(self, x: PyTree) -> Array:
        return self.penalty(x)

    def prox(self, x: PyTree, step: ArrayLike = 1.0) -> PyTree:
        return _prox(self, float_tree(x), step)[0]

    def _is_empty(self, x: PyTree) -> Array:
        return _prox(self, x, jnp.ones((), Layout.of(x).dtype))[1]

    def _lambda_max(self, v: PyTree) -> Array:
        return gauge_lambda_max(self, v)

    def _map_strength(self, function: Callable[[Any], Any]) -> Any:
        changed = self.penalty._map_strength(function)
        return changed and self._replace(penalty=changed)


@jax.jit
def _prox(plane: OnPlane, x: PyTree, step: ArrayLike) -> tuple[PyTree, Array]:
    """The prox, and whether no multiplier meets the constraint."""
    layout, limits = Layout.of(x), jnp.finfo(Layout.of(x).dtype)
    vector, image = layout.flatten(x), jax.eval_shape(lambda x: plane.apply(plane.row, x), x)

    def number(tree: PyTree) -> Array:
        return jax.tree.leaves(tree)[0].reshape(())

    def level(v: Array) -> Array:
        return number(plane.apply(plane.row, layout.unflatten(v)))

    at_zero, normal = jax.value_and_grad(level)(jnp.zeros_like(vector))
    lower, upper = (
        number(per_entry(bound, image, name)) - at_zero
        for name, bound in vars(plane.bounds).items()
    )

    def moved(multiplier: Array) -> Array:
        shifted = layout.unflatten(vector - multiplier * normal)
        return layout.flatten(plane.penalty.prox(shifted, step))

    def shortfall(multiplier: Array, reached: Array) -> Array:
        """It rises with the multiplier, whose sign says which bound holds."""
        target = jnp.where((multiplier > 0) | (reached >= upper), upper, lower)
        target = jnp.where(multiplier < 0, lower, target)
        slack = (multiplier == 0) & (lower < reached) & (reached < upper)
        return jnp.where(slack, multiplier, jnp.where(slack, 0, target) - reached)

    squared, largest = inner(normal, normal), jnp.abs(normal).max()
    hopeless = float(limits.max) ** 0.75 / jnp.maximum(largest, 1)

    def derivatives(multiplier: Array) -> tuple[Array, Array, Array]:
        terms = normal * moved(multiplier)
        change = jacobian_product(moved, multiplier)(jnp.ones_like(multiplier))
        reached, size, slope = sums(terms, jnp.abs(terms), -normal * change)
        value = jnp.where(jnp.abs(multiplier) < hopeless, shortfall(multiplier, reached), 0)
        least = jnp.abs(value) / (_GROWTH * (jnp.abs(multiplier) + jnp.abs(value) / squared))
        return value, jnp.maximum(slope, least), limits.eps * size

    def residual(multiplier: Array) -> Array:
        return shortfall(multiplier, inner(normal, moved(multiplier)))

    def divide(linear: Callable[[Array], Array], b: Array) -> Array:
        slope = linear(jnp.ones_like(b))
        responds = jnp.abs(slope) > limits.eps * jnp.minimum(squared, 1)
        return jnp.where(responds, b / jnp.where(responds, slope, 1), 0)

    zero = jnp.zeros_like(squared + vector[0] + step, vector.dtype)
    search = partial(increasing_root, derivatives, low=zero - jnp.inf, high=zero + jnp.inf)
    multiplier = lax.custom_root(residual, zero, lambda _, start: search(start), divide)
    empty = ~(jnp.abs(multiplier) < hopeless) | (squared == 0) & ((lower > 0) | (upper < 0))
    return layout.unflatten(moved(multiplier)), empty
