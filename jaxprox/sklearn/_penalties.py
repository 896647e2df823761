"""The penalties of the regressors, as parameters that plain and cross-validated forms share."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any, ClassVar

import numpy as np

from jaxprox import penalties
from jaxprox._base import as_numbers
from jaxprox.linalg import Replication
from jaxprox.prox import Partition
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


@dataclass(repr=False, eq=False, kw_only=True)
class ByEntries(Penalised):
    positive: bool = False

    def _penalty(self, design: Design, alpha: float, l1_ratio: float) -> penalties.Penalty:
        check_switch(self, "positive")
        weights = design.weights(self.weights, design.num_features, "features")
        penalty = penalties.ElasticNet(alpha, l1_ratio, weights)
        return penalties.Bounded(penalty, lower=0.0) if self.positive else penalty


@dataclass(repr=False, eq=False, kw_only=True)
class ByGroups(Penalised):
    groups: Any = None
    _unmixed: ClassVar[float] = 0.0

    def _copies(self, num_features: int) -> Replication | None:
        if not _lists_members(self.groups):
            return None
        names = {name: k for k, name in enumerate(getattr(self, "feature_names_in_", []))}
        numbered = [[_feature(member, names) for member in group] for group in self.groups]
        return Replication(numbered, num_features)

    def _penalty(self, design: Design, alpha: float, l1_ratio: float) -> penalties.Penalty:
        labels = (
            design.copies.groups if design.copies else _labels(self.groups, design.num_features)
        )
        weights = design.weights(self.weights, labels.max() + 1, "groups")
        # As many groups as columns, most of them empty, so that their number needs no compilation.
        padded: Any = design.columns(labels, labels.max()).astype(np.int32)
        partition = Partition(padded, weights.size)
        return penalties.SparseGroup(alpha, l1_ratio, partition, group_weights=weights)


@dataclass(repr=False, eq=False, kw_only=True)
class ByTree(Penalised):
    parents: Any = None

    def _penalty(self, design: Design, alpha: float, l1_ratio: float) -> penalties.Penalty:
        size = design.num_features
        parents = np.full(size, -1) if self.parents is None else self.parents
        parents = np.asarray(as_numbers(parents, "parents"))
        if parents.shape != (size,) or parents.dtype.kind not in "iu" or parents.max() >= size:
            raise ValueError(
                f"parents must give each of the {size} features the number of its parent, or -1."
            )
        weights = design.weights(self.weights, size, "features")
        return penalties.TreeNorm(alpha, design.columns(parents.astype(int), -1), weights)


def _lists_members(groups: Any) -> bool:
    return np.iterable(groups) and all(np.iterable(g) and not isinstance(g, str) for g in groups)


def _feature(member: Any, names: dict[str, int]) -> Any:
    if isinstance(member, str) and member not in names:
        raise ValueError(f"groups names the column {member!r}, which X does not have.")
    return names[member] if isinstance(member, str) else member


def _labels(groups: Any, size: int) -> np.ndarray:
    """Each feature's group, numbered in increasing order of the labels."""
    if groups is None:
        return np.arange(size)
    if isinstance(groups, Integral) and int(groups) > 0 and size % int(groups) == 0:
        return np.arange(size) // int(groups)
    labels = np.asarray(groups, object)
    if labels.shape != (size,) or any(np.ndim(label) or label != label for label in labels):
        raise ValueError(
            f"groups must be a size that divides the {size} features, a label for each of them, or "
            "a list of lists of features."
        )
    return np.unique(labels, return_inverse=True)[1]
