"""The softmax loss."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._base import (
    Flag,
    as_numbers,
    inspectable,
    is_finite,
    is_traced,
    require,
    require_rows,
    to_device,
    while_loop,
)
from jaxprox.losses._curvature import SoftmaxCurvature
from jaxprox.losses._divergence import divergence, log_where_positive, mixed_divergence
from jaxprox.losses._intercept import MAX_STEPS
from jaxprox.losses._linear import LinearLoss, Margins


class _Search(NamedTuple):
    intercept: Array
    value: Array
    damping: Array
    done: Array
    turn: Array


class Multinomial(LinearLoss):
    """The mean of `log Σ_k exp(z_k) − z_y` for `z = Xx + b`, with one column of `x` per class.

    The intercepts sum to zero. The other arguments are those of `Squared`.

    Args:
        y: Classes numbered from 0, or a matrix of class probabilities.
        num_classes: By default the largest label plus one. Required if labels are traced.

    >>> loss = Multinomial([[1.0], [2.0], [3.0]], [0, 2, 1])
    >>> round(float(loss([[0.0, 0.0, 0.0]])), 4)
    1.0986

    Reference: Friedman, Hastie and Tibshirani, "Regularization Paths for Generalized Linear
    Models via Coordinate Descent".
    """

    _max_curvature: ClassVar[float] = 0.5
    _engine_name: ClassVar[str | None] = "multinomial"

    def __init__(
        self,
        X: Any,
        y: Any,
        *,
        num_classes: int | None = None,
        sample_weight: Any = None,
        fit_intercept: bool = False,
        offset: Any = None,
    ) -> None:
        y = as_numbers(y, "y")
        if y.ndim == 1 or y.shape[1:] == (1,):
            y = _one_hot(y.reshape(-1), num_classes)
        elif num_classes is not None and y.shape[1:] != (num_classes,):
            raise ValueError(f"y has shape {y.shape} but num_classes is {num_classes}.")
        super().__init__(
            X, y, sample_weight=sample_weight, fit_intercept=fit_intercept, offset=offset
        )
        y = inspectable(self.y)[1]
        self._set(y=to_device(y / y.sum(axis=1, keepdims=True), y.dtype))

    def row_losses(self, z: Array) -> Array:
        _, behind, odds = _against_the_leader(z)
        return self.y * (jnp.log1p(odds) - behind)

    def _deviances(self, z: Array) -> Array:
        _, behind, odds = _against_the_leader(z)
        logs = behind - jnp.log1p(odds)
        return divergence(self.y, jnp.exp(logs), logs - log_where_positive(self.y))

    def _constant(self) -> Any:
        xp, y = inspectable(self.y)
        return self._mean_of_data(-y * xp.log(xp.where(y > 0, y, 1)))

    def _margins(self) -> Margins:
        y = np.asarray(self.y)
        own = np.arange(y.shape[1]) == y.argmax(axis=1, keepdims=True)
        return Margins(lambda z: z[own][:, None] - z, lambda m: own * m.sum(1)[:, None] - m, y == 0)

    def _slopes(self, z: Array) -> Array:
        leader, behind, odds = _against_the_leader(z)
        others = jnp.exp(behind) / (1 + odds) - self.y
        return jnp.where(leader, (1 - self.y) - odds / (1 + odds), others)

    def _curvature(self, z: Array, damping: Array | float = 0.0) -> SoftmaxCurvature:
        probabilities = jax.nn.softmax(z)
        shares = self._weigh(jnp.ones_like(z[:, :1]))
        weights = shares * (probabilities + 4 * jnp.finfo(z.dtype).eps + damping)
        return SoftmaxCurvature(weights, self.fit_intercept, jnp.sqrt(shares) * probabilities)

    def _dual_gaps(self, z: Array, scale: Array) -> Array:
        logs = jax.nn.log_softmax(z)
        gaps = mixed_divergence(jnp.exp(logs), logs, (1 - scale) * self._slopes(z))
        return jnp.maximum(gaps.sum(axis=1), 0)

    def _best_intercept(self, z: Array, start: Array) -> Array:
        """Newton's method, damped in proportion to the slope."""
        eps = jnp.finfo(z.dtype).eps
        size = self._mean(jnp.abs(z).max(axis=1))

        def advance(search: _Search) -> _Search:
            shifted = z + search.intercept[None]
            slope = self._weigh(self._slopes(shifted)).sum(axis=0)
            steepest = jnp.abs(slope).max()
            step = self._curvature(shifted, search.damping * steepest).intercept_step(slope)
            value = self._mean(self.row_losses(shifted - step[None]))
            rounding = 4 * eps * (1 + size + jnp.abs(search.intercept).max())
            better = value <= search.value + rounding
            return _Search(
                intercept=jnp.where(better, search.intercept - step, search.intercept),
                value=jnp.where(better, value, search.value),
                damping=search.damping * jnp.where(better, 0.25, 8.0).astype(z.dtype),
                done=~(steepest > rounding),
                turn=search.turn + 1,
            )

        value = self._mean(self.row_losses(z + start[None]))
        first = _Search(start, value, jnp.ones_like(value), jnp.bool_(False), jnp.int32(0))
        last = while_loop(lambda s: ~s.done & (s.turn < MAX_STEPS), advance, first)
        return last.intercept - last.intercept.mean()

    def _classes(self) -> Array:
        return inspectable(self.y)[1].argmax(axis=1)

    def _valid_targets(self) -> Flag:
        y = inspectable(self.y)[1]
        y = y if y.dtype.kind == "f" else y.astype(np.float32)
        valid = require_rows(
            (y >= 0).all(axis=1) & (abs(y.sum(axis=1) - 1) < 1e-4),
            "Each row of y must hold probabilities that sum to 1.",
        )
        if self.fit_intercept:
            valid &= require(
                self._occurs(y > 0),
                "A class has no rows in y, so no intercept fits it. Number the classes from 0 "
                "without gaps, for example with numpy.unique(y, return_inverse=True).",
            )
        return valid


def _against_the_leader(z: Array) -> tuple[Array, Array, Array]:
    """Each row's best class, the scores less that one's, and the odds against it.

    Small odds keep their digits this way, where a probability near 1 would lose them.
    """
    leader = jnp.arange(z.shape[1], dtype=jnp.int32)[None] == lax.argmax(z, 1, jnp.int32)[:, None]
    behind = z - jnp.sum(z, axis=-1, where=leader, keepdims=True)
    return leader, behind, jnp.sum(jnp.exp(behind), axis=-1, where=~leader, keepdims=True)


def _one_hot(labels: Any, num_classes: int | None) -> Any:
    if num_classes is None and is_traced(labels):
        raise ValueError("Multinomial cannot count traced labels. Pass num_classes.")
    xp, labels = inspectable(labels)
    labels = labels.astype(np.int32) if labels.dtype == bool else labels
    message = "Multinomial needs labels y that are whole numbers from 0 to num_classes - 1."
    require_rows(is_finite(labels) & (labels >= 0) & (labels == xp.round(labels)), message)
    if num_classes is None:
        num_classes = max(int(labels.max(initial=0)) + 1, 2)
    if num_classes < 2:
        raise ValueError(f"num_classes must be at least 2, not {num_classes}.")
    require_rows(labels < num_classes, message)
    return labels[:, None].astype(np.int32) == np.arange(num_classes, dtype=np.int32)[None]
