"""What the layers above may ask of a penalty, whose own methods for that are private."""

from typing import Any, NamedTuple

from jax import Array

from jaxprox._base import Flag, PyTree
from jaxprox._engine import Terms
from jaxprox.penalties._base import Penalty
from jaxprox.penalties._separable import Separable


class PenaltyView(NamedTuple):
    """`Penalty` describes each method, under the same name with an underscore."""

    penalty: Penalty

    @property
    def suits_engine(self) -> bool:
        return self.penalty._suits_engine

    @property
    def is_convex(self) -> bool:
        return self.concavity() is None

    @property
    def has_vanishing_step(self) -> bool:
        return type(self.penalty)._vanishing_step is not Penalty._vanishing_step

    def valid(self) -> Flag:
        return self.penalty._valid()

    def separable(self, x: PyTree) -> Separable | None:
        return self.penalty._separable(x)

    def concavity(self) -> Array | None:
        return self.penalty._concavity()

    def with_strength(self, strength: Any) -> Penalty | None:
        return self.penalty._with_strength(strength)

    def for_columns(self, names: tuple[Any, ...] | None) -> Penalty:
        return self.penalty if names is None else self.penalty._for_columns(names)

    def vanishing_step(self, v: PyTree) -> Array:
        return self.penalty._vanishing_step(v)

    def polytope(self) -> tuple[Any, bool] | None:
        return self.penalty._polytope()

    def for_engine(self, x: Array) -> Terms:
        return self.penalty._for_engine(x)
