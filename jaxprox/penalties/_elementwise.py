"""Penalties that are sums over the entries of `x`."""

import itertools
import operator
from dataclasses import KW_ONLY
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxprox import prox
from jaxprox._base import (
    Flag,
    Layout,
    PyTree,
    as_reals,
    inspectable,
    nonnegative,
    require,
    stacked,
    static,
)
from jaxprox.penalties._base import Norm, Penalty, total
from jaxprox.penalties._form import SeparableForm
from jaxprox.penalties._names import by_name
from jaxprox.penalties._parameters import (
    entry_strengths,
    float_tree,
    largest_ratio,
    per_entry,
    real_tree,
    scalar,
    times,
    valid_weights,
)
from jaxprox.prox import squared_modulus, unblocked, weighted


class L1(Norm):
    """The lasso penalty, `strength · Σ w_j |x_j|`, for real or complex `x`.

    Args:
        weights: One per entry or per row, or a pytree of such; 0 frees a coordinate and `inf`
            forces it to zero. A pandas Series or a dict is matched by name to the columns of a
            data frame `X`.
        nonnegative: Also require `x ≥ 0`.

    >>> float(L1(0.5, weights=[1.0, 0.0])([-4.0, 3.0]))
    2.0

    Reference: Tibshirani, "Regression Shrinkage and Selection via the Lasso".
    """

    strength: ArrayLike
    weights: PyTree = None
    _: KW_ONLY
    nonnegative: bool = static(default=False)
    _takes_bounds, _summand = "entries", "l1"

    def __post_init__(self) -> None:
        self._set(strength=as_reals(self.strength, "strength"))
        self._set(weights=real_tree(self.weights, "weights"))
        self._valid()

    def __call__(self, x: PyTree) -> Array:
        def terms(leaf: Array, weight: Array) -> Array:
            values = times(weight, jnp.abs(leaf))
            return jnp.where(leaf < 0, jnp.inf, values) if self.nonnegative else values

        return total(self._map(terms, x))

    def prox(self, x: PyTree, step: ArrayLike = 1.0) -> PyTree:
        def shrink(leaf: Array, weight: Array) -> Array:
            t = weighted(scalar(step, leaf, "step"), weight)
            return prox.l1(leaf, t, nonnegative=self.nonnegative)

        return self._map(shrink, x)

    def dual_norm(self, v: PyTree) -> Array:
        def ratio(leaf: Array, weight: Array) -> Array:
            return largest_ratio(
                jnp.maximum(leaf, 0) if self.nonnegative else jnp.abs(leaf), weight
            )

        return stacked(jax.tree.leaves(self._map(ratio, v))).max()

    def _separable_form(self) -> SeparableForm:
        return SeparableForm(
            ("l1",), self.strength, None, self.weights, nonnegative=self.nonnegative
        )

    def _for_columns(self, names: tuple[Any, ...]) -> Self:
        return self._replace(weights=by_name(self.weights, names, "weights"))

    def _valid(self) -> Flag:
        return nonnegative(self.strength, "strength") & valid_weights(self.weights)

    def _map(self, function: Any, x: PyTree) -> PyTree:
        x = float_tree(x)
        return jax.tree.map(function, x, entry_strengths(scalar(self.strength, x), self.weights, x))


class ElasticNet(Penalty):
    """`strength · Σ w_j (l1_ratio |x_j| + ½ (1 − l1_ratio) |x_j|²)`. Weights are as in `L1`.

    >>> float(ElasticNet(2.0, 0.5)([2.0]))
    4.0

    Reference: Zou and Hastie, "Regularization and Variable Selection via the Elastic Net".
    """

    strength: ArrayLike
    l1_ratio: ArrayLike
    weights: PyTree = None
    _takes_bounds, _has_lambda_max = "entries", True
    _summand = "entries"

    def __post_init__(self) -> None:
        self._set(strength=as_reals(self.strength, "strength"))
        self._set(l1_ratio=as_reals(self.l1_ratio, "l1_ratio"))
        self._set(weights=real_tree(self.weights, "weights"))
        self._valid()

    def __call__(self, x: PyTree) -> Array:
        def terms(leaf: Array, l1: Array, l2: Array) -> Array:
            return times(l1, jnp.abs(leaf)) + times(l2, squared_modulus(leaf)) / 2

        return total(self._map(terms, x))

    def prox(self, x: PyTree, step: ArrayLike = 1.0) -> PyTree:
        def shrink(leaf: Array, l1: Array, l2: Array) -> Array:
            t = scalar(step, leaf, "step")
            return prox.elastic_net(leaf, weighted(t, l1), weighted(t, l2))

        return self._map(shrink, x)

    def _separable_form(self) -> SeparableForm:
        return SeparableForm(("l1", "l2"), self.strength, self.l1_ratio, self.weights)

    def _lambda_max(self, v: PyTree) -> Array:
        return L1(self.strength, self.weights)._lambda_max(v) / scalar(self.l1_ratio, v)

    def _ridge_part(self) -> Penalty | None:
        xp, ratio = inspectable(self.l1_ratio)
        return self if self._summand == "ridge" or (xp is np and not ratio.any()) else None

    def _for_columns(self, names: tuple[Any, ...]) -> Self:
        return self._replace(weights=by_name(self.weights, names, "weights"))

    def _valid(self) -> Flag:
        valid = nonnegative(self.strength, "strength") & valid_ratio(self.l1_ratio)
        return valid & valid_weights(self.weights)

    def _map(self, function: Any, x: PyTree) -> PyTree:
        return ElasticNet._separable_form(self).by_entry(function, x)


class SquaredL2(ElasticNet):
    """The ridge penalty, `½ strength · Σ w_j |x_j|²`. Weights are as in `L1`.

    >>> float(SquaredL2(2.0)([3.0]))
    9.0

    Reference: Hoerl and Kennard, "Ridge Regression: Biased Estimation for Nonorthogonal Problems".
    """

    _summand = "ridge"

    def __init__(self, strength: ArrayLike, weights: PyTree = None) -> None:
        super().__init__(strength, 0.0, weights)

    def _shortened(self, x: PyTree, step: ArrayLike) -> Array:
        """Without weights, the step of another penalty's prox that follows this one."""
        return scalar(step, x, "step") / (1 + scalar(step, x, "step") * scalar(self.strength, x))


class Box(Penalty):
    """The constraint `lower ≤ x ≤ upper`. Bounds are numbers, or shaped like the weights of `L1`.

    >>> Box(0.0, 1.0).prox([-1.0, 0.5, 2.0]).tolist()
    [0.0, 0.5, 1.0]

    Reference: Parikh and Boyd, "Proximal Algorithms".
    """

    lower: PyTree = -jnp.inf
    upper: PyTree = jnp.inf
    _summand = "box"

    def __post_init__(self) -> None:
        self._set(lower=real_tree(-jnp.inf if self.lower is None else self.lower, "lower"))
        self._set(upper=real_tree(jnp.inf if self.upper is None else self.upper, "upper"))
        self._valid()

    def __call__(self, x: PyTree) -> Array:
        return self._value(float_tree(x))

    def prox(self, x: PyTree, step: ArrayLike = 1.0) -> PyTree:
        if self._facing_bounds() is None:  # `prox.box` compares them, if they stay concrete
            return self._map(prox.box, x)
        return self._clipped(float_tree(x))

    # Compiled, these two hide infinite bounds from `jax.debug_infs`.

    @jax.jit
    def _value(self, x: PyTree) -> Array:
        def terms(leaf: Array, lower: Array, upper: Array) -> Array:
            return jnp.where((leaf < lower) | (leaf > upper), jnp.inf, jnp.zeros_like(leaf))

        return total(self._map(terms, x))

    @jax.jit
    def _clipped(self, x: PyTree) -> PyTree:
        return self._map(prox.box, x)

    def _separable_form(self) -> SeparableForm:
        return SeparableForm(lower=self.lower, upper=self.upper)

    @property
    def _bounding_box(self) -> Self | None:
        return self if self._separable_form() else None  # a subclass may be another function

    def _for_columns(self, names: tuple[Any, ...]) -> Self:
        lower, upper = by_name(self.lower, names, "lower"), by_name(self.upper, names, "upper")
        box = self._replace(lower=lower, upper=upper)
        box._valid()  # only now do the bounds face each other
        return box

    def _valid(self) -> Flag:
        valid: Flag = True
        for lower in jax.tree.leaves(self.lower):
            valid &= require(inspectable(lower)[1] < jnp.inf, "lower must be a number or -inf.")
        for upper in jax.tree.leaves(self.upper):
            valid &= require(inspectable(upper)[1] > -jnp.inf, "upper must be a number or inf.")
        for lower, upper in self._facing_bounds() or []:
            ordered = inspectable(lower)[1] <= inspectable(upper)[1]
            valid &= require(ordered, "lower must not exceed upper.")
        return valid

    def _fixes_only_signs(self) -> Any:
        found: Any = True
        for xp, bound in map(inspectable, jax.tree.leaves(self)):
            found &= ((bound == 0) | xp.isinf(bound)).all()
        return found

    def _unblocked(self, v: PyTree) -> PyTree:
        return self._map(unblocked, v)

    def _facing_bounds(self) -> list[tuple[Any, Any]] | None:
        """The pairs of a lower and an upper bound on the same entries; None if that takes `x`."""
        (lowers, below), (uppers, above) = map(jax.tree.flatten, (self.lower, self.upper))
        alike = operator.eq(below, above)  # names included
        if alike and list(map(np.shape, lowers)) == list(map(np.shape, uppers)):
            return list(zip(lowers, uppers, strict=True))
        if any(getattr(bound, "shape", None) == () for bound in (self.lower, self.upper)):
            return list(itertools.product(lowers, uppers))
        return None

    def _map(self, function: Any, x: PyTree) -> PyTree:
        x = float_tree(x)
        lower, upper = per_entry(self.lower, x, "lower"), per_entry(self.upper, x, "upper")
        return jax.tree.map(function, x, lower, upper)


class Zero(Norm):
    """No penalty: what `None` stands for."""

    def __call__(self, x: PyTree) -> Array:
        return jnp.zeros((), Layout.of(float_tree(x)).dtype)

    def prox(self, x: PyTree, step: ArrayLike = 1.0) -> PyTree:
        return float_tree(x)

    def dual_norm(self, v: PyTree) -> Array:
        flat = Layout.of(v := float_tree(v)).flatten(v)
        return largest_ratio(jnp.abs(flat), jnp.zeros_like(flat))

    def _separable_form(self) -> SeparableForm:
        return SeparableForm()


def valid_ratio(l1_ratio: Any) -> Flag:
    ratio = inspectable(l1_ratio)[1]
    return require((ratio >= 0) & (ratio <= 1), "l1_ratio must lie between 0 and 1.")
