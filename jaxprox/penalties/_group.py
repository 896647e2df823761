"""Penalties on disjoint groups of coordinates."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxprox import prox
from jaxprox._base import Flag, PyTree, as_reals, nonnegative, static
from jaxprox.penalties._base import Norm
from jaxprox.penalties._elementwise import L1, valid_ratio
from jaxprox.penalties._form import SeparableForm
from jaxprox.penalties._grouping import (
    grouping,
    groups_by_name,
    groups_for_engine,
    lined_up,
    shrink_in_box,
)
from jaxprox.penalties._names import by_name
from jaxprox.penalties._parameters import (
    float_tree,
    largest_ratio,
    one_number,
    real_tree,
    scalar,
    surely_positive,
    times,
    valid_weights,
)
from jaxprox.prox import Along, Partition, boxed_group_l2, boxed_group_linf, weighted


class _GroupNorm(Norm):
    strength: ArrayLike
    groups: Any = None
    weights: Any = None
    _: KW_ONLY
    axis: int | tuple[int, ...] | None = static(default=None)
    _takes_bounds = _summand = "groups"
    _boxed_prox: ClassVar[Any]

    def __post_init__(self) -> None:
        if self.axis is not None:
            if not (self.groups is None or isinstance(self.groups, Along)):
                raise ValueError("Give either groups or axis, not both.")
            self._set(groups=(along := Along.of(self.axis)))
            self._set(axis=along.axes if np.ndim(self.axis) else int(self.axis))  # type: ignore[arg-type]
        groups, weights = grouping(self.groups, self.weights, "weights")
        self._set(strength=as_reals(self.strength, "strength"), groups=groups, weights=weights)
        self._valid()

    def _for_columns(self, names: tuple[Any, ...]) -> Self:
        weights = by_name(self.weights, names, "weights")
        return self._replace(groups=groups_by_name(self.groups, names), weights=weights)

    def _valid(self) -> Flag:
        return nonnegative(self.strength, "strength") & valid_weights(self.weights)

    def _is_coercive(self) -> bool:
        return surely_positive(self.strength, self.weights)

    @property
    def _is_by_leaf(self) -> bool:
        return self.weights is None and (self.groups is None or self.axis is not None)

    def _coupled(self, x: PyTree) -> Partition:
        return self._lined_up(x)[2]

    def _prox_by_group(self, x: PyTree, steps: Array) -> PyTree:
        return self._replace(strength=1.0, weights=weighted(steps, self._lined_up(x)[3])).prox(x)

    def _lined_up(self, x: PyTree) -> tuple[Array, Callable[[Array], PyTree], Partition, Array]:
        return lined_up(x, self.strength, self.groups, self.weights)

    def _prox_in_box(self, x: PyTree, step: ArrayLike, lower: PyTree, upper: PyTree) -> PyTree:
        array, _, partition, strengths = self._lined_up(x)
        t = weighted(scalar(step, array, "step"), strengths)
        return shrink_in_box(self._boxed_prox, x, t, partition, lower, upper)


class GroupL2(_GroupNorm):
    """The group lasso penalty, `strength · Σ_g w_g ‖x_g‖₂`.

    Args:
        groups: One label, an integer or a string, per entry or per row of `x`, in any order; for a
            pytree, labels for all its entries. None makes each row a group. A pandas Series or a
            dict is matched by name to the columns of a data frame `X`.
        weights: One per group, in increasing order of the labels, or as a Series or dict by label.
            They default to 1, whatever the group's size.
        axis: In place of `groups`, the axis or axes of each leaf along which the norms run, as in
            `jnp.linalg.norm`. The weights then have the shape of the other axes.

    >>> float(GroupL2(2.0, [7, 3, 7])([3.0, 1.0, 4.0]))
    12.0

    Reference: Yuan and Lin, "Model Selection and Estimation in Regression with Grouped Variables".
    """

    _boxed_prox = staticmethod(boxed_group_l2)

    def __call__(self, x: PyTree) -> Array:
        array, _, partition, strengths = self._lined_up(x)
        return times(strengths, partition.norms(array)).sum()

    def prox(self, x: PyTree, step: ArrayLike = 1.0) -> PyTree:
        array, restore, partition, strengths = self._lined_up(x)
        t = weighted(scalar(step, array, "step"), strengths)
        return restore(prox.group_l2(array, t, partition))

    def dual_norm(self, v: PyTree) -> Array:
        array, _, partition, strengths = self._lined_up(v)
        return largest_ratio(partition.norms(array), strengths)

    def _separable_form(self) -> SeparableForm:
        return SeparableForm(
            ("group",), self.strength, groups=self.groups, group_weights=self.weights
        )


class GroupLinf(_GroupNorm):
    """`strength · Σ_g w_g ‖x_g‖∞`. The arguments are those of `GroupL2`.

    >>> float(GroupLinf(2.0, [7, 3, 7])([3.0, 1.0, -4.0]))
    10.0

    Reference: Chen, "A Fast Reduced-Space Algorithmic Framework for Sparse Optimization", §6.1.
    """

    _boxed_prox, _ties_entries = staticmethod(boxed_group_linf), True
    _engine_name = "group_linf"

    def __call__(self, x: PyTree) -> Array:
        array, _, partition, strengths = self._lined_up(x)
        return times(strengths, partition.max(jnp.abs(array))).sum()

    def prox(self, x: PyTree, step: ArrayLike = 1.0) -> PyTree:
        array, restore, partition, strengths = self._lined_up(x)
        t = weighted(scalar(step, array, "step"), strengths)
        return restore(prox.group_linf(array, t, partition))

    def dual_norm(self, v: PyTree) -> Array:
        array, _, partition, strengths = self._lined_up(v)
        return largest_ratio(partition.sum(jnp.abs(array)), strengths)

    def _engine_parameters(self, x: Array) -> dict[str, Any]:
        groups = groups_for_engine(x, self.groups, self.weights)
        return {"strength": one_number(self.strength), **groups}


class SparseGroup(Norm):
    """`strength · (l1_ratio Σ_j w_j |x_j| + (1 − l1_ratio) Σ_g v_g ‖x_g‖₂)`.

    Args:
        groups: As in `GroupL2`.
        weights: The `w_j`, as in `L1`.
        group_weights: The `v_g`, as the weights of `GroupL2`.

    >>> float(SparseGroup(2.0, 0.5, [0, 0])([3.0, 4.0]))
    12.0

    Reference: Simon, Friedman, Hastie and Tibshirani, "A Sparse-Group Lasso".
    """

    strength: ArrayLike
    l1_ratio: ArrayLike
    groups: Any
    weights: PyTree = None
    group_weights: Any = None
    _takes_bounds = _summand = "groups"

    def __post_init__(self) -> None:
        groups, group_weights = grouping(self.groups, self.group_weights, "group_weights")
        self._set(strength=as_reals(self.strength, "strength"), groups=groups)
        self._set(l1_ratio=as_reals(self.l1_ratio, "l1_ratio"))
        self._set(weights=real_tree(self.weights, "weights"), group_weights=group_weights)
        self._valid()

    def __call__(self, x: PyTree) -> Array:
        entries, groups = self._summands(x)
        return entries(x) + groups(x)

    def prox(self, x: PyTree, step: ArrayLike = 1.0) -> PyTree:
        entries, groups = self._summands(x)
        return groups.prox(entries.prox(x, step), step)

    def _prox_in_box(self, x: PyTree, step: ArrayLike, lower: PyTree, upper: PyTree) -> PyTree:
        entries, groups = self._summands(x)
        return groups._prox_in_box(entries.prox(x, step), step, lower, upper)

    def _separable_form(self) -> SeparableForm:
        parameters = self.strength, self.l1_ratio, self.weights, self.groups, self.group_weights
        return SeparableForm(("l1", "group"), *parameters)

    def _for_columns(self, names: tuple[Any, ...]) -> Self:
        return self._replace(
            groups=groups_by_name(self.groups, names),
            weights=by_name(self.weights, names, "weights"),
            group_weights=by_name(self.group_weights, names, "group_weights"),
        )

    def _valid(self) -> Flag:
        valid = nonnegative(self.strength, "strength") & valid_ratio(self.l1_ratio)
        valid &= valid_weights(self.weights)
        return valid & valid_weights(self.group_weights, "group_weights")

    def _summands(self, x: PyTree) -> tuple[L1, GroupL2]:
        x = float_tree(x)
        strength, ratio = scalar(self.strength, x), scalar(self.l1_ratio, x, "l1_ratio")
        groups = GroupL2(strength * (1 - ratio), self.groups, self.group_weights)
        return L1(strength * ratio, self.weights), groups
