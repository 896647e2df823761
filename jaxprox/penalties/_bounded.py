"""Bounds together with a penalty."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxprox._base import Flag, Layout, PyTree, inspectable, is_traced, require, static
from jaxprox._engine import Terms
from jaxprox.penalties._base import Penalty
from jaxprox.penalties._elementwise import L1, Box, ElasticNet
from jaxprox.penalties._group import GroupL2, GroupLinf, SparseGroup
from jaxprox.penalties._parameters import as_one_array, scalar
from jaxprox.penalties._separable import Separable
from jaxprox.prox import Partition, boxed_group_l2, boxed_group_linf, unblocked, weighted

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

    def __init__(
        self, penalty: L1 | ElasticNet | Grouped, lower: PyTree = None, upper: PyTree = None
    ) -> None:
        if not isinstance(penalty, L1 | ElasticNet | Grouped):
            raise TypeError(
                "Bounded takes L1, ElasticNet, SquaredL2 or a group penalty, not "
                f"{type(penalty).__name__}, whose prox within a box is unknown. Or use Box alone."
            )
        if penalty._redefined:
            raise TypeError(
                f"{type(penalty).__name__} has a prox of its own, which Bounded cannot confine to "
                "a box. Put the bounds into its __call__ and prox."
            )
        self._set(penalty=penalty, box=Box(lower, upper))
        search = self._has_groups and (is_traced(self.box) or not self._fixes_only_signs())
        self._set(_needs_search=bool(search))

    def __call__(self, x: PyTree) -> Array:
        return self.penalty(x) + self.box(x)

    def prox(self, x: PyTree, step: ArrayLike = 1.0) -> PyTree:
        if not self._has_groups:
            return self.box.prox(self.penalty.prox(x, step))
        if not self._needs_search:
            return self.penalty.prox(self.box.prox(x), step)
        groups = self.penalty
        if isinstance(groups, SparseGroup):
            entries, groups = groups._parts(x)
            x = entries.prox(x, step)
        array, _, partition, strengths = groups._lined_up(x)
        return self._shrink_groups(x, weighted(scalar(step, array, "step"), strengths), partition)

    @jax.jit  # infinite bounds stay out of sight of `jax.debug_infs`
    def _shrink_groups(self, x: PyTree, t: Array, partition: Partition) -> PyTree:
        lower = as_one_array(self.box._map(lambda a, low, _: jnp.broadcast_to(low, a.shape), x))[0]
        upper = as_one_array(self.box._map(lambda a, _, up: jnp.broadcast_to(up, a.shape), x))[0]
        array, restore = as_one_array(x)
        if jnp.iscomplexobj(array):
            raise TypeError("Bounded needs a real x.")
        shrink = boxed_group_linf if isinstance(self.penalty, GroupLinf) else boxed_group_l2
        return restore(shrink(array, t, partition, lower, upper))

    @property
    def _has_groups(self) -> bool:
        return isinstance(self.penalty, Grouped)

    @property
    def _suits_engine(self) -> bool:  # type: ignore[override]
        return self.penalty._suits_engine and not self._needs_search

    def _fixes_only_signs(self) -> Any:
        found: Any = True
        for xp, bound in map(inspectable, jax.tree.leaves(self.box)):
            found &= ((bound == 0) | xp.isinf(bound)).all()
        return found

    def _dual_scale(self, v: PyTree) -> Array:
        if self._needs_search:
            return super()._dual_scale(v)
        if self._has_groups:
            return self.penalty._dual_scale(self._pull(v))
        return self._terms(v).dual_scale(Layout.of(v).flatten(v))

    def _conjugate(self, v: PyTree) -> Array:
        if self._has_groups:
            return self.penalty._conjugate(v)
        return self._terms(v).conjugate(Layout.of(v).flatten(v))

    def _separable(self, x: PyTree) -> Separable | None:
        return None if self._needs_search or self.penalty._separable(x) is None else self._terms(x)

    def _terms(self, x: PyTree) -> Separable:
        form, box = self.penalty._separable(x), self.box._separable(x)
        return form._replace(
            lower=jnp.where(box.lower >= form.lower, box.lower, form.lower),
            upper=jnp.where(box.upper <= form.upper, box.upper, form.upper),
        )

    def _for_engine(self, x: Array) -> Terms:
        terms, box = self.penalty._for_engine(x), self.box._for_engine(x)
        lower = box.lower if terms.lower is None else jnp.maximum(box.lower, terms.lower)
        return terms._replace(lower=lower, upper=box.upper)

    def _with_strength(self, strength: Array) -> Self:
        return self._replace(penalty=self.penalty._with_strength(strength))

    def _for_columns(self, names: tuple[Any, ...]) -> Self:
        penalty, box = self.penalty._for_columns(names), self.box._for_columns(names)
        return self._replace(penalty=penalty, box=box)

    def _vanishing_step(self, v: PyTree) -> Array:
        return self.penalty._vanishing_step(self._pull(v))

    def _pull(self, v: PyTree) -> PyTree:
        return self.box._map(unblocked, v)

    def _valid(self) -> Flag:
        valid = self.penalty._valid() & self.box._valid()
        if self._has_groups and not self._needs_search:
            message = "The bounds have changed since Bounded was built. Build it again from them."
            valid &= require(self._fixes_only_signs(), message)
        return valid
