"""Bounds together with a penalty."""

from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxprox._base import Flag, Layout, PyTree
from jaxprox._engine import Terms
from jaxprox.penalties._base import Penalty
from jaxprox.penalties._elementwise import L1, Box, ElasticNet
from jaxprox.penalties._separable import Separable


class Bounded(Penalty):
    """`penalty(x)` on `lower ≤ x ≤ upper`, and infinite elsewhere.

    Args:
        penalty: `L1`, `ElasticNet` or `SquaredL2`. Paths vary its strength.
        lower: As in `Box`. 0 gives a positive lasso or elastic net.
        upper: As in `Box`.

    >>> Bounded(L1(1.0), lower=0.0, upper=2.0).prox([-3.0, 2.0, 9.0]).tolist()
    [0.0, 1.0, 2.0]

    Reference: Parikh and Boyd, "Proximal Algorithms".
    """

    penalty: L1 | ElasticNet
    box: Box
    _suits_engine: ClassVar[bool] = True

    def __init__(
        self, penalty: L1 | ElasticNet, lower: PyTree = None, upper: PyTree = None
    ) -> None:
        if not isinstance(penalty, L1 | ElasticNet):
            raise TypeError(
                f"Bounded takes L1, ElasticNet or SquaredL2, not {type(penalty).__name__}: "
                "clipping is the prox only of a convex sum over the entries. Or use Box alone."
            )
        self._set(penalty=penalty, box=Box(lower, upper))

    def __call__(self, x: PyTree) -> Array:
        return self.penalty(x) + self.box(x)

    def prox(self, x: PyTree, step: ArrayLike = 1.0) -> PyTree:
        return self.box.prox(self.penalty.prox(x, step))

    def _dual_scale(self, v: PyTree) -> Array:
        return self._separable(v).dual_scale(Layout.of(v).flatten(v))

    def _conjugate(self, v: PyTree) -> Array:
        return self._separable(v).conjugate(Layout.of(v).flatten(v))

    def _separable(self, x: PyTree) -> Separable:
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

    def _vanishing_step(self, v: PyTree) -> Array:
        layout, box = Layout.of(v), self.box._separable(v)
        pull = layout.flatten(v)
        blocked = jnp.where(pull > 0, box.upper <= 0, box.lower >= 0)
        return self.penalty._vanishing_step(layout.unflatten(jnp.where(blocked, 0, pull)))

    def _valid(self) -> Flag:
        return self.penalty._valid() & self.box._valid()
