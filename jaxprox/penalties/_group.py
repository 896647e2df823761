"""Penalties on disjoint groups of coordinates."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxprox import prox
from jaxprox._base import Flag, PyTree, as_reals, nonnegative
from jaxprox._engine import Terms
from jaxprox.penalties._base import Norm
from jaxprox.penalties._elementwise import L1, valid_ratio
from jaxprox.penalties._grouping import grouping, groups_by_name, partition_of
from jaxprox.penalties._names import by_name
from jaxprox.penalties._parameters import (
    as_one_array,
    float_tree,
    largest_ratio,
    one_number,
    one_or_all,
    real_tree,
    scalar,
    times,
    valid_weights,
)
from jaxprox.penalties._separable import Separable
from jaxprox.prox import Partition, weighted


class _GroupNorm(Norm):
    strength: ArrayLike
    groups: Any
    weights: Any = None

    def __post_init__(self) -> None:
        groups, weights = grouping(self.groups, self.weights, "weights")
        self._set(strength=as_reals(self.strength, "strength"), groups=groups, weights=weights)
        self._valid()

    def _for_columns(self, names: tuple[Any, ...]) -> Self:
        weights = by_name(self.weights, names, "weights")
        return self._replace(groups=groups_by_name(self.groups, names), weights=weights)

    def _valid(self) -> Flag:
        return nonnegative(self.strength, "strength") & valid_weights(self.weights)

    def _lined_up(self, x: PyTree) -> tuple[Array, Callable[[Array], PyTree], Partition, Array]:
        """`x` as one array, the way back, its partition, and each group's strength."""
        array, restore = as_one_array(x)
        partition = partition_of(float_tree(x), array, self.groups)
        strength, weights = scalar(self.strength, array), by_name(self.weights, None, "weights")
        weights = jnp.asarray(1.0 if weights is None else weights, strength.dtype)
        return (
            array,
            restore,
            partition,
            weighted(strength, partition.per_group(weights, "weights")),
        )


class GroupL2(_GroupNorm):
    """The group lasso penalty, `strength · Σ_g w_g ‖x_g‖₂`.

    Args:
        groups: One label, an integer or a string, per entry or per row of `x`, in any order; for a
            pytree, labels for all its entries. None makes each row a group. A pandas Series or a
            dict is matched by name to the columns of a data frame `X`.
        weights: One per group, in increasing order of the labels, or as a Series or dict by label.
            They default to 1, whatever the group's size.

    >>> float(GroupL2(2.0, [7, 3, 7])([3.0, 1.0, 4.0]))
    12.0

    Reference: Yuan and Lin, "Model Selection and Estimation in Regression with Grouped Variables".
    """

    _suits_engine: ClassVar[bool] = True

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

    def _separable(self, x: PyTree) -> Separable | None:
        array, _, partition, strengths = self._lined_up(x)
        labels = partition.spread(jnp.arange(partition.size), array)
        weight = partition.spread(strengths, array)
        if jnp.iscomplexobj(array):
            if len(jax.tree.leaves(x)) > 1:
                return None
            array = jnp.stack([array.real, array.imag])
        return Separable.of(array, groups=labels, group_weight=weight)

    def _for_engine(self, x: Array) -> Terms:
        return _group_terms(self.strength, self.groups, self.weights, x)._replace(l1_ratio=0.0)


class GroupLinf(_GroupNorm):
    """`strength · Σ_g w_g ‖x_g‖∞`. The arguments are those of `GroupL2`.

    >>> float(GroupLinf(2.0, [7, 3, 7])([3.0, 1.0, -4.0]))
    10.0

    Reference: Chen, "A Fast Reduced-Space Algorithmic Framework for Sparse Optimization", §6.1.
    """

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
    _suits_engine: ClassVar[bool] = True

    def __post_init__(self) -> None:
        groups, group_weights = grouping(self.groups, self.group_weights, "group_weights")
        self._set(strength=as_reals(self.strength, "strength"), groups=groups)
        self._set(l1_ratio=as_reals(self.l1_ratio, "l1_ratio"))
        self._set(weights=real_tree(self.weights, "weights"), group_weights=group_weights)
        self._valid()

    def __call__(self, x: PyTree) -> Array:
        entries, groups = self._parts(x)
        return entries(x) + groups(x)

    def prox(self, x: PyTree, step: ArrayLike = 1.0) -> PyTree:
        entries, groups = self._parts(x)
        return groups.prox(entries.prox(x, step), step)

    def _separable(self, x: PyTree) -> Separable | None:
        entries, groups = (part._separable(x) for part in self._parts(x))
        if entries is None or groups is None or entries.groups is not None:
            return None
        return groups._replace(l1=entries.l1).only(entries.upper > 0)

    def _for_engine(self, x: Array) -> Terms:
        return _group_terms(self.strength, self.groups, self.group_weights, x)._replace(
            l1_ratio=one_number(self.l1_ratio, "l1_ratio"),
            weights=one_or_all(self.weights, x, "weights"),
        )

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

    def _parts(self, x: PyTree) -> tuple[L1, GroupL2]:
        x = float_tree(x)
        strength, ratio = scalar(self.strength, x), scalar(self.l1_ratio, x, "l1_ratio")
        groups = GroupL2(strength * (1 - ratio), self.groups, self.group_weights)
        return L1(strength * ratio, self.weights), groups


def _group_terms(strength: Any, groups: Any, weights: Any, x: Array) -> Terms:
    partition, weights = partition_of(x, x, groups), by_name(weights, None, "weights")
    return Terms(
        one_number(strength),
        labels=partition.labels,
        group_weights=None if weights is None else partition.per_group(weights, "weights"),
        kind="groups",
        num_groups=partition.size,
    )
