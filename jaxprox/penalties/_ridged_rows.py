"""The penalty of the multi-task elastic net."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxprox._base import Flag, as_reals, nonnegative
from jaxprox._engine import Terms
from jaxprox.penalties._base import Penalty
from jaxprox.penalties._elementwise import ElasticNet, valid_ratio
from jaxprox.penalties._group import GroupL2
from jaxprox.penalties._parameters import scalar
from jaxprox.penalties._separable import Separable
from jaxprox.prox import Partition


class RidgedRows(Penalty):
    """`strength · Σ_j (l1_ratio ‖x_j‖₂ + ½ (1 − l1_ratio) ‖x_j‖²)` over the rows of a real `x`."""

    strength: Any
    l1_ratio: Any
    _suits_engine: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._set(strength=as_reals(self.strength, "strength"))
        self._set(l1_ratio=as_reals(self.l1_ratio, "l1_ratio"))
        self._valid()

    def __call__(self, x: Array) -> Array:
        rows, ridge = self._parts(x)
        return rows(x) + ridge * jnp.sum(x * x) / 2

    def prox(self, x: Array, step: ArrayLike = 1.0) -> Array:
        rows, ridge = self._parts(x)
        return rows.prox(x, step) / (1 + step * ridge)

    def _dual_scale(self, v: Array) -> Array:
        return self._of_norms()._dual_scale(Partition.of(v, None).norms(v))

    def _conjugate(self, v: Array) -> Array:
        return self._of_norms()._conjugate(Partition.of(v, None).norms(v))

    def _separable(self, x: Array) -> Separable | None:
        rows, ridge = self._parts(x)
        form = rows._separable(x)
        return form and form._replace(l2=form.l2 + ridge)

    def _for_engine(self, x: Array) -> Terms:
        return Terms(self.strength, self.l1_ratio, kind="ridged_groups", num_groups=len(x))

    def _vanishing_step(self, v: Array) -> Array:
        return self._of_norms()._vanishing_step(Partition.of(v, None).norms(v))

    def _valid(self) -> Flag:
        return nonnegative(self.strength, "strength") & valid_ratio(self.l1_ratio)

    def _of_norms(self) -> ElasticNet:
        return ElasticNet(self.strength, self.l1_ratio)

    def _parts(self, x: Array) -> tuple[GroupL2, Array]:
        strength, ratio = scalar(self.strength, x), scalar(self.l1_ratio, x, "l1_ratio")
        return GroupL2(strength * ratio, None), strength * (1 - ratio)
