"""Bounds together with a penalty."""

from collections.abc import Callable
from typing import Any, Self

from jax import Array
from jax.typing import ArrayLike

from jaxprox._base import Flag, PyTree, is_traced, require, static
from jaxprox.penalties._base import Penalty
from jaxprox.penalties._elementwise import L1, Box, ElasticNet
from jaxprox.penalties._form import SeparableForm
from jaxprox.penalties._group import GroupL2, GroupLinf, SparseGroup
from jaxprox.prox import weighted

Grouped = GroupL2 | GroupLinf | SparseGroup


class Bounded(Penalty):
    """`penalty(x)` on `lower ≤ x ≤ upper`, and infinite elsewhere.

    With groups, bounds that only fix signs, as 0 and `±inf` do, cost nothing extra. Any other
    bound, or a traced one, takes a search in each prox. Such a penalty is not separable, and gives
    no duality gap.

    Args:
        penalty: `L1`, `ElasticNet`, `SquaredL2`, `GroupL2`, `GroupLinf` or `SparseGroup`. Paths
            vary its strength.
        lower: As in `Box`. 0 gives a positive lasso, elastic net or group lasso.
        upper: As in `Box`.

    >>> Bounded(L1(1.0), lower=0.0, upper=2.0).prox([-3.0, 2.0, 9.0]).tolist()
    [0.0, 1.0, 2.0]

    Reference: Parikh and Boyd, "Proximal Algorithms".
    """

    penalty: Any
    box: Box
    _needs_search: bool = static(default=False)
    _has_lambda_max = True

    def __init__(
        self, penalty: L1 | ElasticNet | Grouped, lower: PyTree = None, upper: PyTree = None
    ) -> None:
        if not isinstance(penalty, Penalty) or penalty._takes_bounds is None:
            raise TypeError(
                "Bounded takes L1, ElasticNet, SquaredL2 or a group penalty, not "
                f"{type(penalty).__name__}, whose prox within a box is unknown. Write "
                "penalty + Box(lower, upper) instead."
            )
        self._set(penalty=penalty, box=Box(lower, upper))
        search = self._has_groups and (is_traced(self.box) or not self.box._fixes_only_signs())
        self._set(_needs_search=bool(search))

    def __call__(self, x: PyTree) -> Array:
        return self.penalty(x) + self.box(x)

    def prox(self, x: PyTree, step: ArrayLike = 1.0) -> PyTree:
        if not self._has_groups:
            return self.box.prox(self.penalty.prox(x, step))
        if not self._needs_search:
            return self.penalty.prox(self.box.prox(x), step)
        return self.penalty._prox_in_box(x, step, self.box.lower, self.box.upper)

    @property
    def _has_groups(self) -> bool:
        return self.penalty._takes_bounds == "groups"

    @property
    def _ties_entries(self) -> bool:  # type: ignore[override]
        return self.penalty._ties_entries

    def _coupled(self, x: PyTree) -> Any:
        return self.penalty._coupled(x)

    def _prox_by_group(self, x: PyTree, steps: Array) -> PyTree:
        weights = weighted(steps, self.penalty._lined_up(x)[3])
        return self._replace(penalty=self.penalty._replace(strength=1.0, weights=weights)).prox(x)

    @property
    def _bounding_box(self) -> Box:
        return self.box

    def _separable_form(self) -> SeparableForm | None:
        if (form := self.penalty._separable_form()) is None:
            return None
        lower, upper = self.box.lower, self.box.upper
        return form._replace(lower=lower, upper=upper, has_boxed_groups=self._needs_search)

    def _dual_scale(self, v: PyTree) -> Array:
        if self._has_groups and not self._needs_search:
            return self.penalty._dual_scale(self.box._unblocked(v))
        return super()._dual_scale(v)

    def _conjugate(self, v: PyTree) -> Array:
        return self.penalty._conjugate(v) if self._has_groups else super()._conjugate(v)

    def _map_strength(self, function: Callable[[Any], Any]) -> Self:
        return self._replace(penalty=self.penalty._map_strength(function))

    def _for_columns(self, names: tuple[Any, ...]) -> Self:
        penalty, box = self.penalty._for_columns(names), self.box._for_columns(names)
        return self._replace(penalty=penalty, box=box)

    def _ridge_part(self) -> Penalty | None:
        return self.penalty._ridge_part()

    def _lambda_max(self, v: PyTree) -> Array:
        return self.penalty._lambda_max(self.box._unblocked(v))

    def _valid(self) -> Flag:
        valid = self.penalty._valid() & self.box._valid()
        if self._has_groups and not self._needs_search:
            message = "The bounds have changed since Bounded was built. Build it again from them."
            valid &= require(self.box._fixes_only_signs(), message)
        return valid
