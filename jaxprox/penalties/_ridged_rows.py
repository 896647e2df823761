"""The penalty of the multi-task elastic net."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxprox._base import Flag, as_reals, nonnegative
from jaxprox.penalties._base import Penalty
from jaxprox.penalties._elementwise import ElasticNet, valid_ratio
from jaxprox.penalties._form import SeparableForm
from jaxprox.penalties._group import GroupL2
from jaxprox.penalties._parameters import scalar
from jaxprox.prox import Partition


class RidgedRows(Penalty):
    """`strength · Σ_j (l1_ratio ‖x_j‖₂ + ½ (1 − l1_ratio) ‖x_j‖²)` over the rows of a real `x`."""

    strength: Any
    l1_ratio: Any
    _has_lambda_max = True

    def __post_init__(self) -> None:
        self._set(strength=as_reals(self.strength, "strength"))
        self._set(l1_ratio=as_reals(self.l1_ratio, "l1_ratio"))
        self._valid()

    def __call__(self, x: Array) -> Array:
        rows, ridge = self._summands(x)
        return rows(x) + ridge * jnp.sum(x * x) / 2

    def prox(self, x: Array, step: ArrayLike = 1.0) -> Array:
        rows, ridge = self._summands(x)
        return rows.prox(x, step) / (1 + step * ridge)

    def _dual_scale(self, v: Array) -> Array:
        return self._of_norms()._dual_scale(Partition.of(v, None).norms(v))

    def _conjugate(self, v: Array) -> Array:
        return self._of_norms()._conjugate(Partition.of(v, None).norms(v))

    def _separable_form(self) -> SeparableForm:
        return SeparableForm(("group", "l2"), self.strength, self.l1_ratio)

    def _lambda_max(self, v: Array) -> Array:
        return self._of_norms()._lambda_max(Partition.of(v, None).norms(v))

    def _valid(self) -> Flag:
        return nonnegative(self.strength, "strength") & valid_ratio(self.l1_ratio)

    def _of_norms(self) -> ElasticNet:
        return ElasticNet(self.strength, self.l1_ratio)

    def _summands(self, x: Array) -> tuple[GroupL2, Array]:
        strength, ratio = scalar(self.strength, x), scalar(self.l1_ratio, x, "l1_ratio")
        return GroupL2(strength * ratio, None), strength * (1 - ratio)
