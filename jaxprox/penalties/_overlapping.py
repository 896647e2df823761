"""Norms of groups that overlap."""

from collections.abc import Iterable
from typing import Any, Literal

from jax import Array
from jax.typing import ArrayLike

from jaxprox._base import Flag, PyTree, Struct, as_reals, check_choice, nonnegative, static
from jaxprox.linalg import memberships
from jaxprox.penalties._base import Penalty
from jaxprox.penalties._group import GroupL2, GroupLinf
from jaxprox.penalties._names import by_name
from jaxprox.penalties._parameters import as_one_array, float_tree, valid_weights
from jaxprox.penalties._split import Split, Term
from jaxprox.prox import Partition


class Copies(Struct):
    """A copy of each entry or row of `x` for every group that holds it, which makes them disjoint.

    Attributes:
        size: One more than the largest of the `indices`.
    """

    indices: Array
    groups: Partition
    size: int = static()

    @staticmethod
    def of(indices: Any, labels: Any) -> "Copies":
        return Copies(
            indices.astype("int32"), Partition.from_labels(labels), int(indices.max()) + 1
        )

    def split(self, norm: str, strength: Any, weights: Any) -> Split:
        def copied(x: PyTree) -> Array:
            array = as_one_array(x)[0]
            if array.shape[:1] < (self.size,):
                raise ValueError(
                    f"groups names index {self.size - 1}, but x has shape {array.shape}."
                )
            return array.at[self.indices].get(mode="promise_in_bounds")

        inner = (GroupL2 if norm == "l2" else GroupLinf)(1.0, self.groups)
        inner = inner._replace(strength=strength, weights=weights)
        return Split(None, (Term(inner, copied, selects=True),))


class OverlappingGroups(Penalty):
    """`strength · Σ_g w_g ‖x_g‖`, for groups that may share entries. `PrimalDual` solves with it.

    The zeros of a solution are a union of groups. For a support that is such a union, see
    `linalg.Replication`.

    Args:
        groups: For each group, the indices of its entries or rows of `x`. One that is in no group
            is not penalised.
        weights: One per group; 1 by default.
        norm: That of each group, Euclidean or the largest size.

    >>> float(OverlappingGroups(1.0, [[0, 1], [1, 2]])([3.0, 4.0, 0.0]))
    9.0

    Reference: Jenatton, Audibert and Bach, "Structured Variable Selection with Sparsity-Inducing
    Norms".
    """

    strength: ArrayLike
    groups: Copies
    weights: Any
    norm: str = static()

    def __init__(
        self,
        strength: ArrayLike,
        groups: Iterable[Iterable[int]],
        weights: Any = None,
        *,
        norm: Literal["l2", "linf"] = "l2",
    ) -> None:
        check_choice("norm", norm, "l2", "linf")
        copies = groups if isinstance(groups, Copies) else Copies.of(*memberships(groups))
        if weights is not None:
            weights = as_reals(by_name(weights, None, "weights", "group"), "weights")
            if weights.shape not in ((), (copies.groups.size,)):
                raise ValueError(
                    f"weights has shape {weights.shape} but there are {copies.groups.size} groups."
                )
        self._set(
            strength=as_reals(strength, "strength"), groups=copies, weights=weights, norm=norm
        )
        self._valid()

    def __call__(self, x: PyTree) -> Array:
        return self._split(x := float_tree(x)).value(x)

    def prox(self, x: PyTree, step: ArrayLike = 1.0) -> PyTree:
        return self._prox_of_split(x, step)

    def _split(self, x: PyTree) -> Split:
        return self.groups.split(self.norm, self.strength, self.weights)

    def _valid(self) -> Flag:
        return nonnegative(self.strength, "strength") & valid_weights(self.weights)
