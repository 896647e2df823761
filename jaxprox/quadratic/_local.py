"""The cheapest exact Hessian for a problem."""

from typing import Any, Literal

import jax.numpy as jnp
from jax import Array

from jaxprox._base import Struct, lockstep, static
from jaxprox.losses import FlatLinearLoss, FlatLoss, Point
from jaxprox.penalties import FlatPenalty, Separable
from jaxprox.quadratic._columns import Columns
from jaxprox.quadratic._exact import exact_hessian
from jaxprox.quadratic._gram import Gram, has_cheap_gram
from jaxprox.quadratic._kronecker import Kronecker
from jaxprox.quadratic._model import Quadratic
from jaxprox.quadratic._subproblem import Subproblem

# With a working set, the Gram matrix of all columns pays only if it costs this few products.
_PRODUCTS_PER_STEP = 12


class LocalHessian(Struct):
    """How a solver gets its model at each step.

    Attributes:
        constant: The Gram matrix of a quadratic loss, which is formed only once.
    """

    form: Literal["products", "kronecker", "gram", "columns"] = static()
    may_store: bool = static(default=True)
    constant: Gram | None = None

    @staticmethod
    def of(
        loss: FlatLoss,
        point: Point,
        separable: bool,
        gram: bool | None = None,
        reduced: bool = False,
    ) -> "LocalHessian":
        """Choose by shape and density. `gram` overrules the cost, where a Gram matrix fits.

        A `reduced` solver never moves a coordinate off the support, and so needs only its columns.
        """
        if lockstep.value:  # a Gram matrix or a copy of columns would be made for each member
            return LocalHessian("products")
        if separable and loss.is_log_determinant:
            return LocalHessian("kronecker")
        if (linear := loss.linear) is None or not linear.has_row_weights:
            return LocalHessian("products")
        X = linear.X
        by_columns = separable and X.is_held
        cheap = X.gram_cost() < _PRODUCTS_PER_STEP and not reduced
        pays = not by_columns or linear.is_quadratic or cheap
        if has_cheap_gram(X) and (pays if gram is None else gram):
            return LocalHessian(
                "gram", True, _gram(linear, point, 0.0) if linear.is_quadratic else None
            )
        return LocalHessian("columns" if by_columns else "products", gram is not False)

    def subproblem(
        self,
        loss: Any,
        point: Point,
        penalty: Separable | FlatPenalty,
        wanted: Array | None,
        damping: Array,
    ) -> Subproblem:
        """The model at `point`, on the working set `wanted`, which holds the support.

        A Gram matrix of all columns lets every coordinate move, since that costs no more.
        """
        model: Quadratic
        if self.form == "gram":
            model = self.constant or _gram(loss, point, damping)
            return Subproblem(model, penalty, point.x, point.gradient, complete=True)
        if wanted is None or (form := penalty.separable) is None:
            model = exact_hessian(loss, point, damping)
            return Subproblem(model, penalty, point.x, point.gradient, complete=True)
        if self.form == "kronecker":
            model = Kronecker.of(point.x, loss.inverse(point), wanted)
        elif self.form == "columns":
            model = Columns(loss.X, loss.curvature(point, damping), wanted, self.may_store)
        else:
            model = exact_hessian(loss, point, damping)
        return Subproblem(model, form.only(wanted), point.x, point.gradient)


def _gram(loss: FlatLinearLoss, point: Point, damping: Array | float) -> Gram:
    curvature = loss.curvature(point, damping)
    return Gram(loss.X.gram(curvature.weights, curvature.centred), jnp.int32(point.x.size))
