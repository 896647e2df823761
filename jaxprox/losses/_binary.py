"""Losses for two classes."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlogy

from jaxprox._base import Flag, inspectable, is_traced, require, require_rows, sums
from jaxprox.losses._linear import LinearLoss, Margins


class _BinaryLoss(LinearLoss, init=False):
    _link = "sign"

    @property
    def _signs(self) -> Array:
        return jnp.where(self.y > 0, 1, -jnp.ones_like(self.y))

    def _classes(self) -> Array | None:
        return (inspectable(self.y)[1] > 0).astype(np.int32) if self.y.ndim == 1 else None

    def _admitted(self) -> Any:
        xp, y = inspectable(self.y)
        signed = (y == -1).any()
        if xp is not np or (signed and (y == 0).any()):  # the rows that count settle the coding
            signed = self._occurs(y == -1).any()
        return (y == 1) | ((y == 0) & ~signed) | ((y == -1) & signed)

    def _valid_targets(self) -> Flag:
        xp, y = inspectable(self.y)
        masks = [y == -1] + [self._counting(y > 0), self._counting(y <= 0)] * self.fit_intercept
        signed, *classes = (jnp if is_traced(masks) else xp).stack(masks).any(axis=1)
        valid = require_rows(
            (y == 1) | ((y == 0) & ~signed.any()) | (y == -1),
            f"{type(self).__name__} needs labels y of 0/1, -1/+1 or booleans. "
            "Pass y == positive_label, or use Multinomial for more than two classes.",
        )
        if self.fit_intercept:
            valid &= require(
                classes[0] & classes[1],
                "y holds only one class, which does not determine an intercept. Give rows of both.",
            )
        return valid


class Logistic(_BinaryLoss, init=False):
    """The mean of `log(1 + exp(−y z))` for `z = Xx + b`.

    Labels are 0/1, ±1 or booleans; a matrix holds several labels per row. The other arguments
    are those of `Squared`.

    >>> round(float(Logistic([[1.0], [2.0]], [True, False])([0.0])), 4)
    0.6931

    Reference: Tang, "Big Data Optimization in Machine Learning", §2.2.
    """

    _max_curvature: ClassVar[float] = 0.25
    _engine_name, _has_dual, _link = "logistic", True, "logit"

    def row_losses(self, z: Array) -> Array:
        return jax.nn.softplus(-self._signs * z)

    def _row_gradient(self, z: Array) -> Array:
        return -self._signs * jax.nn.sigmoid(-self._signs * z)

    def _hessian_diagonal(self, z: Array) -> Array:
        odds = jnp.exp(-jnp.abs(z))
        return odds / (1 + odds) ** 2

    def _dual_gaps(self, z: Array, scale: Array) -> Array:
        margins = self._signs * z
        error = jax.nn.sigmoid(-margins)
        log_ratio = jax.nn.softplus(jnp.log1p(-scale) - margins)
        return error * xlogy(scale, scale) + (1 - scale * error) * log_ratio

    def _margins(self) -> Margins:
        return Margins(lambda z: jnp.where(self.y > 0, z, -z), jnp.ones_like(self.y, bool))

    def _intercept_bracket(self, z: Array) -> tuple[Array, Array]:
        positive = (self.y > 0).astype(z.dtype)
        prior = jnp.log(jnp.divide(*sums(self._weigh(positive), self._weigh(1 - positive), axis=0)))
        least, largest = self._extremes(z)
        return prior - largest, prior - least


class SquaredHinge(_BinaryLoss, init=False):
    """The mean of `max(1 − y z, 0)²` for `z = Xx + b`. The arguments are those of `Logistic`.

    >>> float(SquaredHinge([[1.0], [1.0]], [1, -1])([1.0]))
    2.0

    Reference: Fan, Chang, Hsieh, Wang and Lin, "LIBLINEAR: A Library for Large Linear
    Classification".
    """

    _max_curvature: ClassVar[float] = 2.0
    _engine_name, _has_dual = "squared_hinge", True

    def row_losses(self, z: Array) -> Array:
        return self._shortfalls(z) ** 2

    def _row_gradient(self, z: Array) -> Array:
        return -2 * self._signs * self._shortfalls(z)

    def _hessian_diagonal(self, z: Array) -> Array:
        return 2 * (self._signs * z < 1).astype(z.dtype)

    def _dual_gaps(self, z: Array, scale: Array) -> Array:
        return (1 - scale) ** 2 * self.row_losses(z)

    def _intercept_bracket(self, z: Array) -> tuple[Array, Array]:
        least, largest = self._extremes(z)
        return -1 - largest, 1 - least

    def _shortfalls(self, z: Array) -> Array:
        return jax.nn.relu(1 - self._signs * z)
