"""The penalties of the regressors, as parameters that plain and cross-validated forms share."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any, ClassVar

import numpy as np

from jaxprox import penalties
from jaxprox._base import as_numbers
from jaxprox.linalg import Replication
from jaxprox.penalties import by_name
from jaxprox.prox import SHORT, Partition
from jaxprox.sklearn._base import check_switch
from jaxprox.sklearn._design import Design


@dataclass(repr=False, eq=False, kw_only=True)
class Penalised:
    weights: Any = None
    _unmixed: ClassVar[float] = 1.0  # the `l1_ratio` of an estimator without that parameter

    def _l1_ratio(self) -> Any:
        return getattr(self, "l1_ratio", self._unmixed)

    def _copies(self, num_features: int) -> Replication | None:
        return None

    def _penalty(self, design: Design, alpha: float, l1_ratio: float) -> penalties.Penalty:
        raise NotImplementedError

    def _columns(self) -> Any:
        return getattr(self, "feature_names_in_", None)

    def _weights(self, design: Design) -> np.ndarray:
        weights = by_name(self.weights, self._columns(), "weights")
        return design.weights(weights, design.num_features, "features")

    def _free(self, design: Design, alpha: float) -> np.ndarray:
        """The features that nothing penalises or bounds."""
        weights = self._weights(design)[: design.num_features]
        return (weights == 0) | ((alpha == 0) & (weights < np.inf))


@dataclass(repr=False, eq=False, kw_only=True)
class ByEntries(Penalised):
    positive: bool = False

    def _penalty(self, design: Design, alpha: float, l1_ratio: float) -> penalties.Penalty:
        check_switch(self, "positive")
        penalty = penalties.ElasticNet(alpha, l1_ratio, self._weights(design))
        return penalties.Bounded(penalty, lower=0.0) if self.positive else penalty

    def _free(self, design: Design, alpha: float) -> np.ndarray:
        return super()._free(design, alpha) & (not self.positive)


@dataclass(repr=False, eq=False, kw_only=True)
class ByGroups(Penalised):
    groups: Any = None
    _unmixed: ClassVar[float] = 0.0

    def _copies(self, num_features: int) -> Replication | None:
        if (lists := member_lists(self.groups)) is None:
            return None
        numbers = _numbers(self._columns())
        members = [[_feature(member, numbers, "groups") for member in group] for group in lists]
        return Replication(members, num_features)

    def _labels_and_weights(self, design: Design) -> tuple[np.ndarray, np.ndarray]:
        """The group of each column of the design, and the weight of each group."""
        if design.copies:
            labels, names = np.asarray(design.copies.groups), _keys(self.groups)
        else:
            names, labels = _labels(self.groups, design.num_features, self._columns())
        weights = by_name(self.weights, names, "weights", kind="group")
        return labels, design.weights(weights, labels.max() + 1, "groups")

    def _free(self, design: Design, alpha: float) -> np.ndarray:
        labels, weights = self._labels_and_weights(design)
        has_l1 = np.any(getattr(self, "l1_ratio_", self._l1_ratio()))
        free = weights[labels] < np.inf if alpha == 0 else (weights[labels] == 0) & (not has_l1)
        return np.bincount(design.copies.features, free) > 0 if design.copies else free

    def _penalty(self, design: Design, alpha: float, l1_ratio: float) -> penalties.Penalty:
        labels, weights = self._labels_and_weights(design)
        # As many groups as columns, most of them empty, so that their number needs no compilation.
        padded: Any = design.columns(labels, labels.max()).astype(np.int32)
        partition = Partition(padded, weights.size, short=bool(np.bincount(padded).max() <= SHORT))
        return penalties.SparseGroup(alpha, l1_ratio, partition, group_weights=weights)


@dataclass(repr=False, eq=False, kw_only=True)
class ByTree(Penalised):
    parents: Any = None

    def _penalty(self, design: Design, alpha: float, l1_ratio: float) -> penalties.Penalty:
        parents = design.columns(self._parents(design.num_features), -1)
        return penalties.TreeNorm(alpha, parents, self._weights(design))

    def _free(self, design: Design, alpha: float) -> np.ndarray:
        free, parents = super()._free(design, alpha), self._parents(design.num_features)
        for _ in range(len(free).bit_length()):  # pointer jumping: all ancestors must be free
            free &= (parents < 0) | free[parents]
            parents = np.where(parents < 0, -1, parents[parents])
        return free

    def _parents(self, size: int) -> np.ndarray:
        parents: Any = np.full(size, -1) if self.parents is None else self.parents
        if hasattr(parents, "keys"):
            numbers = _numbers(self._columns())
            numbered = {child: _parent(parent, numbers) for child, parent in parents.items()}
            parents = by_name(numbered, self._columns(), "parents")
        parents = np.asarray(as_numbers(parents, "parents"))
        if parents.shape != (size,) or parents.dtype.kind not in "iu" or parents.max() >= size:
            raise ValueError(
                f"parents must give each of the {size} features the number of its parent, or -1."
            )
        return parents.astype(int)


def member_lists(groups: Any) -> list[Any] | None:
    if not np.iterable(groups):
        return None
    lists = list(groups.values() if isinstance(groups, Mapping) else groups)
    return lists if all(np.iterable(g) and not isinstance(g, str) for g in lists) else None


def _keys(groups: Any) -> list[Any]:
    return list(groups.keys() if hasattr(groups, "keys") else range(len(groups)))


def _numbers(columns: Any) -> dict[str, int]:
    return {} if columns is None else {name: k for k, name in enumerate(columns)}


def _feature(member: Any, numbers: dict[str, int], argument: str) -> Any:
    if isinstance(member, str) and member not in numbers:
        raise ValueError(f"{argument} names the column {member!r}, which X does not have.")
    return numbers[member] if isinstance(member, str) else member


def _parent(parent: Any, numbers: dict[str, int]) -> Any:
    return -1 if parent is None or parent != parent else _feature(parent, numbers, "parents")


def _labels(groups: Any, size: int, columns: Any) -> tuple[Any, np.ndarray]:
    """The names of the groups, and each feature's place among them. Labels are sorted."""
    if groups is None:
        return columns, np.arange(size)
    if isinstance(groups, Integral) and int(groups) > 0 and size % int(groups) == 0:
        return np.arange(size // int(groups)), np.arange(size) // int(groups)
    labels = np.asarray(by_name(groups, columns, "groups"), object)
    if labels.shape != (size,) or any(np.ndim(label) or label != label for label in labels):
        raise ValueError(
            f"groups must be a size that divides the {size} features, a label for each of them, or "
            "a list of lists of features."
        )
    return np.unique(labels, return_inverse=True)
