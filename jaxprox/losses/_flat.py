"""A loss as a function of one real vector, which is how solvers see it."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxprox._control import cond
from jaxprox._layout import Layout
from jaxprox._pytree import Struct, static
from jaxprox.linalg._kernel import inner
from jaxprox.losses._curvature import Curvature
from jaxprox.losses._linear import LinearLoss


class Point(Struct):
    """What is known about a loss at `x`.

    Attributes:
        value: The loss, less its `constant`.
        gradient: None until `complete` adds it.
        rounding: About the rounding error of `value`; also added by `complete`.
        products: `X @ x` for a linear model. It is linear in `x`, so line searches interpolate it.
    """

    x: Array
    value: Array
    gradient: Any = None
    products: Any = None
    intercept: Any = None
    rounding: Any = None


class FlatLoss(Struct):
    """Any loss, known through automatic differentiation."""

    loss: Any
    layout: Layout = static()
    # Whether only a duality gap can show that there is a minimum at all.
    needs_proof: ClassVar[bool] = False

    def products(self, x: Array) -> Any:
        return None

    def products_unless_zero(self, x: Array) -> Any:
        """`products`, which spares the pass over the data where `x` is zero."""
        return None

    def at(self, x: Array, products: Any, near: Point | None = None) -> Point:
        """The value at `x`. A point `near` it speeds up the search for the intercept."""
        return Point(x, self._value(x))

    def complete(self, point: Point) -> Point:
        """`point` with its gradient."""
        gradient = self.gradient(point.x)
        return completed(point, gradient, inner(jnp.abs(gradient), jnp.abs(point.x)))

    def gradient(self, x: Array) -> Array:
        """The gradient alone, in a form that can be differentiated again."""
        return jax.grad(self._value)(x)

    def evaluate(self, x: Array, near: Point | None = None) -> Point:
        return self.complete(self.at(x, self.products(x), near))

    def hessian(self, point: Point, damping: Array | float = 0.0) -> Callable[[Array], Array]:
        """Products with the Hessian, to which `damping` adds curvature."""
        return Partial(_damped, jax.linearize(self.gradient, point.x)[1], damping)

    def curvature_along(self, point: Point, direction: Array) -> Array:
        return inner(direction, self.hessian(point)(direction))

    def hessian_diagonal(self, point: Point, damping: Array | float = 0.0) -> Array | None:
        """The diagonal of `hessian`, or an upper bound, if it can be had without products."""
        return None

    def damping_norm(self, old: Point, x: Array, products: Any) -> Array:
        """The curvature that unit damping adds along the move from `old` to `x`."""
        return inner(x - old.x, x - old.x)

    def constant(self) -> Array | float:
        """What the loss that a user sees has beyond the `value` of a point."""
        return 0.0

    def scale(self, point: Point, penalty_value: Array) -> Array:
        """What `tol` is relative to."""
        return self.scale_of_value(point.value + penalty_value)

    def scale_of_value(self, value: Array) -> Array:
        """`scale`, as far as the objective less the `constant` tells it."""
        return jnp.abs(value)

    @property
    def may_hide_a_constant(self) -> bool:
        """Whether `scale` can be far too large, since the least value of the loss is unknown."""
        return not isinstance(self.loss, LinearLoss)

    def dual_value(self, point: Point, penalty: Any) -> Array | None:
        """A bound from below on the optimum with a separable `penalty`, if the loss has its own."""
        return None

    def seems_unbounded(self, point: Point, penalty_value: Array, rounding: Array) -> Array:
        """Whether the sum with a norm seems to fall without end along the ray through `point`."""
        return jnp.bool_(False)

    def _value(self, x: Array) -> Array:
        return self.loss(self.layout.unflatten(x)).astype(x.dtype)


class FlatLinearLoss(FlatLoss):
    """A real linear model, known through its predictions."""

    loss: LinearLoss

    def products(self, x: Array) -> Array:
        return self.loss.X.matvec(x.reshape(self.loss._shape))

    def products_unless_zero(self, x: Array) -> Array:
        return cond(jnp.any(x != 0), lambda: self.products(x), lambda: jnp.zeros_like(self.loss.y))

    def at(self, x: Array, products: Array, near: Point | None = None) -> Point:
        intercept = None
        if self.loss.fit_intercept:
            start = jnp.zeros_like(products[0])
            if near is not None:
                start = near.intercept - self.loss._weigh(products - near.products).sum(axis=0)
            intercept = self.loss._best_intercept(products, start)
        point = Point(x, jnp.zeros(()), None, products, intercept)
        return point._replace(value=self.loss._mean(self.loss._deviances(self.predictions(point))))

    def constant(self) -> Array:
        return jnp.asarray(self.loss._constant(), self.layout.dtype)

    def scale(self, point: Point, penalty_value: Array) -> Array:
        return jnp.abs(self.loss._scale(self.predictions(point), point.value) + penalty_value)

    def complete(self, point: Point) -> Point:
        slopes = self.slopes(point)
        if self.loss.fit_intercept:
            # They sum to zero but for rounding, which a column's mean would amplify.
            sizes = jnp.abs(slopes) + jnp.finfo(slopes.dtype).tiny
            slopes -= sizes * (slopes.sum(axis=0) / sizes.sum(axis=0))[None]
        reach = jnp.abs(point.products) + jnp.abs(self.predictions(point))
        return completed(point, self.loss.X.rmatvec(slopes).ravel(), inner(jnp.abs(slopes), reach))

    def beyond(self, earlier: Point, point: Point, stride: Array) -> Point:
        """The complete point `point + stride · (point − earlier)`."""

        def along(field: str) -> Array:
            old, new = getattr(earlier, field), getattr(point, field)
            return new + stride * (new - old)

        ahead = self.at(along("x"), along("products"), point)
        if self.loss._is_quadratic:  # the gradient is linear too, which spares a pass
            return ahead._replace(gradient=along("gradient"), rounding=point.rounding)
        return self.complete(ahead)

    def gradient(self, x: Array) -> Array:
        z = self.products(x)
        slopes = self.loss._weigh(self.loss._slopes(z + self.loss._smooth_intercept(z)[None]))
        return self.loss.X.rmatvec(slopes).ravel()

    def predictions(self, point: Point) -> Array:
        return point.products if point.intercept is None else point.products + point.intercept[None]

    def slopes(self, point: Point) -> Array:
        return self.loss._weigh(self.loss._slopes(self.predictions(point)))

    def hessian(self, point: Point, damping: Array | float = 0.0) -> Callable[[Array], Array]:
        curvature = self.loss._curvature(self.predictions(point), damping)
        return Partial(_through_predictions, self, curvature)

    def hessian_diagonal(self, point: Point, damping: Array | float = 0.0) -> Array | None:
        sums = self.loss.X._square_sums(self.weights(point, damping), self.loss.fit_intercept)
        return None if sums is None else sums.ravel()

    def curvature_along(self, point: Point, direction: Array) -> Array:
        change = self.products(direction)
        return inner(change, self.loss._curvature(self.predictions(point)).apply(change))

    def weights(self, point: Point, damping: Array | float = 0.0) -> Array:
        return self.loss._curvature(self.predictions(point), damping).weights

    def damping_norm(self, old: Point, x: Array, products: Array) -> Array:
        change = products - old.products
        if self.loss.fit_intercept:
            change -= self.loss._weigh(change).sum(axis=0, keepdims=True)
        return self.loss._mean(change**2)


def completed(point: Point, gradient: Array, sensitivity: Array) -> Point:
    rounding = jnp.finfo(gradient.dtype).eps * (jnp.abs(point.value) + sensitivity)
    return point._replace(gradient=gradient, rounding=rounding)


def _damped(product: Callable[[Array], Array], damping: Array, v: Array) -> Array:
    return product(v) + damping * v


def _through_predictions(loss: FlatLinearLoss, curvature: Curvature, v: Array) -> Array:
    return loss.loss.X.rmatvec(curvature.apply(loss.products(v))).ravel()
