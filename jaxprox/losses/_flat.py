"""A loss as a function of one real vector, which is how solvers see it."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxprox._base import (
    Layout,
    Struct,
    full_precision,
    inner,
    jacobian_product,
    lockstep,
    static,
    sums,
)
from jaxprox.linalg import Design, design_of
from jaxprox.losses._curvature import Curvature
from jaxprox.losses._linear import LinearLoss

_MIN_NEWCOMERS = 96


class Point(Struct):
    """What is known about a loss at `x`.

    Attributes:
        value: The loss, less its `constant`.
        gradient: None until `complete` adds it.
        rounding: About the rounding error of `value`; also added by `complete`.
        products: `X @ x` for a linear model. It is linear in `x`, so line searches interpolate it.
        centring: The Hessian by which the points that follow predict their intercept, in place of a
            search. That gives a bound on the loss from above, which touches it to second order.
    """

    x: Array
    value: Any
    gradient: Any = None
    products: Any = None
    intercept: Any = None
    rounding: Any = None
    centring: Any = None


class FlatLoss(Struct):
    """Any loss, known through automatic differentiation."""

    loss: Any
    layout: Layout = static()
    # Whether only a duality gap can show that there is a minimum at all.
    needs_proof: ClassVar[bool] = False
    is_log_determinant: ClassVar[bool] = False

    @property
    def is_function(self) -> bool:
        """Whether nothing is known of it but its values and their derivatives."""
        return self.loss._structure == "function"

    @property
    def linear(self) -> "FlatLinearLoss | None":
        """Itself, if it is a real linear model."""
        return None

    def units(self) -> Array | None:
        """Factors on `x` that even out the Hessian's diagonal, where the penalty is an l1 norm."""
        return None

    def products(self, x: Array) -> Any:
        return None

    def products_on(self, x: Array, support: Array) -> Any:
        """`products` of an `x` that is zero off the mask `support`."""
        return None

    def at(self, x: Array, products: Any, near: Point | None = None) -> Point:
        """The value at `x`. A point `near` it speeds up the search for the intercept."""
        return Point(x, self.value(x))

    def complete(self, point: Point) -> Point:
        """`point` with its gradient."""
        with full_precision():  # for the rules of a `custom_vjp`, which are traced only now
            value, gradient = jax.value_and_grad(self.value)(point.x)
        return completed(Point(point.x, value), gradient, jnp.abs(gradient * point.x).sum())

    def located(self, x: Array, products: Any, near: Point | None = None) -> Point:
        """`at`, for a point that will be completed. The value may wait until then."""
        return self.at(x, products, near)

    @property
    def has_intercept(self) -> bool:
        return False

    def gradient(self, x: Array) -> Array:
        """The gradient alone, in a form that can be differentiated again."""
        with full_precision():
            return jax.grad(self.value)(x)

    def evaluate(self, x: Array, near: Point | None = None) -> Point:
        return self.complete(self.located(x, self.products(x), near))

    def hessian(self, point: Point, damping: Array | float = 0.0) -> Callable[[Array], Array]:
        """Products with the Hessian, to which `damping` adds curvature."""
        return Partial(_damped, jacobian_product(self.gradient, point.x), damping)

    def curvature_along(self, point: Point, direction: Array) -> Array:
        return inner(direction, self.hessian(point)(direction))

    def hessian_diagonal(self, point: Point, damping: Array | float = 0.0) -> Array | None:
        """The diagonal of `hessian`, or an upper bound, if it can be had without products."""
        return None

    def damping_norm(self, old: Point, x: Array, products: Any) -> Array:
        """The curvature that unit damping adds along the move from `old` to `x`."""
        return inner(x - old.x, x - old.x)

    def cheap_newcomers(self) -> int:
        """How many coordinates a working set can gain at little cost beside that of a gradient."""
        return _MIN_NEWCOMERS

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
        return not self.loss._has_dual

    def dual_value(self, point: Point, penalty: Any) -> Array | None:
        """A bound from below on the optimum with a separable `penalty`, if the loss has its own."""
        return None

    def dual_gap(self, point: Point, scale: Array) -> tuple[Array, Array]:
        """The loss's share of the duality gap at its gradient times `scale`, and `gradientᵀx`.

        The share is 0 if the loss `may_hide_a_constant`, and infinite if that point is infeasible.
        """
        return jnp.zeros_like(scale), inner(point.gradient, point.x)

    def seems_unbounded(self, point: Point, penalty_value: Array, rounding: Array) -> Array:
        """Whether the sum with a norm seems to fall without end along the ray through `point`."""
        return jnp.bool_(False)

    def value(self, x: Array) -> Array:
        return self.loss(self.layout.unflatten(x)).astype(x.dtype)


class FlatComplexLoss(FlatLoss):
    """Least squares on complex data, with real or complex coefficients."""

    loss: LinearLoss

    def complete(self, point: Point) -> Point:
        # Each residual carries the rounding error of its target; Cauchy-Schwarz sums those.
        size = jnp.sqrt(self.loss._mean(jnp.abs(self.loss.y) ** 2))
        return completed(point, self.gradient(point.x), 2 * size * jnp.sqrt(2 * point.value))

    def dual_gap(self, point: Point, scale: Array) -> tuple[Array, Array]:
        return (1 - scale) ** 2 * point.value, inner(point.gradient, point.x)


class FlatLinearLoss(FlatLoss):
    """A real linear model, known through its predictions."""

    loss: LinearLoss

    @property
    def linear(self) -> "FlatLinearLoss":
        return self

    @property
    def X(self) -> Design:
        return design_of(self.loss.X)

    @property
    def num_targets(self) -> int:
        return math.prod(self.loss._output_shape)

    @property
    def has_row_weights(self) -> bool:
        """Whether the Hessian is `Xᵀ D X` for a diagonal `D`, apart from the intercept."""
        return self.num_targets == 1 and not self.loss._couples_rows

    @property
    def is_quadratic(self) -> bool:
        return self.loss._is_quadratic

    @property
    def max_curvature(self) -> Any:
        return self.loss._max_curvature

    def row_weights(self) -> Array:
        """Each row's share of the weight."""
        return self.loss._weigh(jnp.ones(len(self.loss.y), self.layout.dtype))

    def take_rows(self, rows: Array) -> "FlatLinearLoss":
        return self._replace(loss=self.loss._take_rows(rows))

    def products(self, x: Array) -> Array:
        return self.loss.X.matvec(self.loss._as_rows(x))

    def products_on(self, x: Array, support: Array) -> Array:
        by_columns = self.X.is_held and self.num_targets == 1 and not lockstep.value
        return self.X.matvec_of(x, support) if by_columns else self.products(x)

    @property
    def has_intercept(self) -> bool:
        return self.loss.fit_intercept

    def at(self, x: Array, products: Array, near: Point | None = None) -> Point:
        return self.valued(self.located(x, products, near))

    def valued(self, point: Point) -> Point:
        return point._replace(value=self.loss._mean(self.loss._deviances(self.predictions(point))))

    def located(self, x: Array, products: Array, near: Point | None = None) -> Point:
        point = Point(x, None, products=products)
        if not self.loss.fit_intercept:
            return point
        if near is None:
            return self.refitted(self.guessed(x, products))
        change = products - near.products
        if near.centring is None:
            guess = near.intercept - self.loss._weigh(change).sum(axis=0)
            return self.refitted(point._replace(intercept=guess))
        intercept = near.intercept + near.centring.response(change)
        return point._replace(intercept=intercept, centring=near.centring)

    def guessed(self, x: Array, products: Array) -> Point:
        """A point whose intercept has yet to be `refitted`."""
        return Point(x, None, products=products, intercept=jnp.zeros_like(products[0]))

    def refitted(self, point: Point) -> Point:
        """With the best intercept, and as yet nothing that depends on it."""
        best = self.loss._intercept(self.with_offset(point.products), point.intercept)
        return Point(point.x, None, products=point.products, intercept=best)

    def cheap_newcomers(self) -> int:
        return max(_MIN_NEWCOMERS, self.X.cheap_columns())

    def constant(self) -> Array:
        return jnp.asarray(self.loss._constant(), self.layout.dtype)

    def scale(self, point: Point, penalty_value: Array) -> Array:
        return jnp.abs(self.loss._scale(self.predictions(point), point.value) + penalty_value)

    def complete(self, point: Point) -> Point:
        z = self.predictions(point)
        row_gradient = self.row_gradient_at(z)
        sizes = jnp.abs(row_gradient) + jnp.finfo(z.dtype).tiny
        terms = {"sensitivity": sizes * (jnp.abs(point.products) + jnp.abs(z))}
        if point.value is None:
            terms["value"] = self.loss._weigh(self.loss._deviances(z)).astype(z.dtype)
        if self.loss._is_centred:
            terms |= {"total": row_gradient} | ({"size": sizes} if point.centring is None else {})
        found = dict(zip(terms, sums(*terms.values(), axis=0), strict=True))
        if point.value is None:
            point = point._replace(value=found["value"].sum())
        if point.centring is not None:
            row_gradient = point.centring.balanced(row_gradient, found["total"])
        elif self.loss._is_centred:
            # They sum to zero but for rounding, which a column's mean would amplify.
            row_gradient -= sizes * (found["total"] / found["size"])[None]
        return completed(
            point, self.loss.X.rmatvec(row_gradient).ravel(), found["sensitivity"].sum()
        )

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
        z = self.loss._predictions(x)[0]
        return self.loss.X.rmatvec(self.row_gradient_at(self.loss._tamed(z))).ravel()

    def with_offset(self, products: Array) -> Array:
        return self.loss._with_offset(products)

    def predictions(self, point: Point) -> Array:
        z = self.with_offset(point.products)
        return z if point.intercept is None else z + point.intercept[None]

    def row_gradient(self, point: Point) -> Array:
        return self.row_gradient_at(self.predictions(point))

    def row_gradient_at(self, predictions: Array) -> Array:
        return self.loss._weigh(self.loss._row_gradient(predictions))

    def dual_gap(self, point: Point, scale: Array) -> tuple[Array, Array]:
        z, row_gradient = self.predictions(point), self.row_gradient(point)
        gaps = self.loss._dual_gaps(z, scale) if self.loss._has_dual else jnp.zeros_like(z)
        terms = self.loss._weigh(gaps), row_gradient * point.products
        if not self.loss.fit_intercept:
            if z.size > point.x.size:  # the shorter of two equal sums
                return terms[0].sum(), inner(point.gradient, point.x)
            gap, product = sums(*terms)
            return gap, product
        # The dual asks for a row gradient that sums to zero, as it does at the best intercept.
        sizes = jnp.abs(row_gradient) + jnp.finfo(z.dtype).tiny
        gap, product, total, size, level = sums(
            *terms, row_gradient, sizes, sizes * point.products, axis=0
        )
        imbalance = jnp.abs(inner(total, 1 + jnp.abs(point.intercept)))
        balanced = imbalance <= jnp.finfo(z.dtype).eps ** 0.5 * (jnp.abs(point.value) + size.sum())
        # The gradient is that of the row gradient as `complete` corrects it.
        return jnp.where(balanced, gap.sum(), jnp.inf), (product - total / size * level).sum()

    def curvature(self, point: Point, damping: Array | float = 0.0) -> Curvature:
        return self.loss._curvature(self.predictions(point), damping)

    def hessian(self, point: Point, damping: Array | float = 0.0) -> Callable[[Array], Array]:
        return Partial(_through_predictions, self, self.curvature(point, damping))

    def hessian_diagonal(self, point: Point, damping: Array | float = 0.0) -> Array | None:
        sums = self.X.square_sums(self.curvature(point, damping).weights, self.loss._is_centred)
        return None if sums is None else sums.ravel()

    def curvature_along(self, point: Point, direction: Array) -> Array:
        change = self.products(direction)
        return inner(change, self.curvature(point).apply(change))

    def damping_norm(self, old: Point, x: Array, products: Array) -> Array:
        change = products - old.products
        if self.loss._is_centred:
            change -= self.loss._weigh(change).sum(axis=0, keepdims=True)
        return self.loss._mean(self.loss._damping(self.predictions(old)) * change**2)


def completed(point: Point, gradient: Array, sensitivity: Array) -> Point:
    rounding = jnp.finfo(gradient.dtype).eps * (jnp.abs(point.value) + sensitivity)
    return point._replace(gradient=gradient, rounding=rounding)


def _damped(product: Callable[[Array], Array], damping: Array, v: Array) -> Array:
    return product(v) + damping * v


def _through_predictions(loss: FlatLinearLoss, curvature: Curvature, v: Array) -> Array:
    return loss.loss.X.rmatvec(curvature.apply(loss.products(v))).ravel()
