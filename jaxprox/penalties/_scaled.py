"""A positive multiple of a penalty."""

from jax import Array
from jax.typing import ArrayLike

from jaxprox._base import PyTree
from jaxprox.penalties._base import Penalty
from jaxprox.penalties._separable import Separable


class Scaled(Penalty):
    """`factor · penalty`, with as much as a solver's step asks of it."""

    penalty: Penalty
    factor: Array

    def __call__(self, x: PyTree) -> Array:
        return self.factor * self.penalty(x)

    def prox(self, x: PyTree, step: ArrayLike = 1.0) -> PyTree:
        return self.penalty.prox(x, self.factor * step)

    def _separable(self, x: PyTree) -> Separable | None:
        if (form := self.penalty._separable(x)) is None:
            return None
        weight = None if form.group_weight is None else self.factor * form.group_weight
        return form._replace(
            l1=self.factor * form.l1, l2=self.factor * form.l2, group_weight=weight
        )
