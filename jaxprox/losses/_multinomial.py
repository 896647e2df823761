"""The softmax loss."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._base import (
    Flag,
    as_numbers,
    home_of,
    inspectable,
    is_finite,
    is_traced,
    require,
    require_rows,
    to_device,
    while_loop,
    with_own_transfers,
)
from jaxprox.losses._curvature import SoftmaxCurvature
from jaxprox.losses._divergence import divergence, log_where_positive, mixed_divergence
from jaxprox.losses._linear import LinearLoss, Margins
from jaxprox.losses._rows import as_weights, ignored_rows, require_of_counted

_WIDE_MARGIN, _COOLING = 200, 8
_SMALL_GRADIENT = 1e-5  # the gradient at which the temperature may fall
_MAX_EMPTY_CLASSES = 100  # beyond the number of the others, unless `num_classes` asks for them
_RENUMBER = (
    "Number the classes from 0 without gaps, for example with numpy.unique(y, return_inverse=True)."
)
_NO_INTERCEPT = f"A class has no rows in y, so no intercept fits it. {_RENUMBER}"


class _Search(NamedTuple):
    intercept: Array
    value: Array
    damping: Array
    temperature: Array
    done: Array
    turn: Array


_SUM_TOLERANCE = 1e-4  # of a row of probabilities
_MAX_STEPS = 200  # of the search for the intercepts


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
    _engine_name, _has_dual, _link = "multinomial", True, "softmax"

    @with_own_transfers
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
            y = _one_hot(
                y.reshape(-1), num_classes, as_weights(sample_weight, len(y)), fit_intercept
            )
        elif num_classes is not None and y.shape[1:] != (num_classes,):
            raise ValueError(f"y has shape {y.shape} but num_classes is {num_classes}.")
        super().__init__(
            X, y, sample_weight=sample_weight, fit_intercept=fit_intercept, offset=offset
        )
        xp, y = inspectable(self.y)
        totals = y.sum(axis=1, keepdims=True)  # a traced one that is far from 1 has to stay so
        y = y / xp.where(abs(totals - 1) < _SUM_TOLERANCE, totals, 1)
        self._set(y=to_device(y, y.dtype, home_of(self.X)))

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
        own = jax.nn.one_hot(self.y.argmax(axis=1), self.y.shape[1], dtype=self.y.dtype)
        return Margins(lambda z: (own * z).sum(axis=1, keepdims=True) - z, self.y == 0)

    def _row_gradient(self, z: Array) -> Array:
        leader, behind, odds = _against_the_leader(z)
        others = jnp.exp(behind) / (1 + odds) - self.y
        return jnp.where(leader, (1 - self.y) - odds / (1 + odds), others)

    def _curvature(self, z: Array, damping: Array | float = 0.0) -> SoftmaxCurvature:
        probabilities = jax.nn.softmax(z)
        row_weights = self._weigh(jnp.ones_like(z[:, :1]))
        weights = row_weights * (probabilities + 4 * jnp.finfo(z.dtype).eps + damping)
        return SoftmaxCurvature(weights, self.fit_intercept, jnp.sqrt(row_weights) * probabilities)

    def _dual_gaps(self, z: Array, scale: Array) -> Array:
        logs = jax.nn.log_softmax(z)
        gaps = mixed_divergence(jnp.exp(logs), logs, (1 - scale) * self._row_gradient(z))
        return jnp.maximum(gaps, 0)

    def _best_intercept(self, z: Array, start: Array) -> Array:
        """Newton's method, damped in proportion to the gradient.

        At large margins the loss is all but piecewise linear. The search then starts on scores
        that are divided by a temperature, which falls to 1.
        """
        eps, sizes = jnp.finfo(z.dtype).eps, jnp.abs(z).max(axis=1)

        def advance(search: _Search) -> _Search:
            heat = search.temperature
            shifted = (z + search.intercept[None]) / heat
            row_gradient = self._row_gradient(shifted)
            gradient = self._weigh(row_gradient).sum(axis=0)
            steepest = jnp.abs(gradient).max()
            step = self._curvature(shifted, search.damping * steepest).intercept_step(gradient)
            value = self._mean(self.row_losses(shifted - step[None]))
            reach = (sizes + jnp.abs(search.intercept).max()) / heat
            better = value <= search.value + 4 * eps * (1 + self._mean(reach))
            # Only a row that is torn between classes passes its scores' error to the gradient.
            torn = 1 - jnp.sum((row_gradient + self.y) ** 2, axis=1)
            settled = ~(steepest > 4 * eps * (1 + self._mean(reach * jnp.abs(torn))))
            settled |= search.damping > 1 / eps
            cools = (heat > 1) & (settled | (steepest < _SMALL_GRADIENT))
            damping = search.damping * jnp.where(better, 0.25, 8.0).astype(z.dtype)
            return _Search(
                intercept=jnp.where(better, search.intercept - heat * step, search.intercept),
                value=jnp.where(cools, jnp.inf, jnp.where(better, value, search.value)),
                damping=jnp.where(cools, 1, damping),
                temperature=jnp.where(cools, jnp.maximum(heat / _COOLING, 1), heat),
                done=settled & ~cools,
                turn=search.turn + 1,
            )

        spread = self._mean(z.max(axis=1) - z.min(axis=1))
        heat = jnp.where(jnp.isfinite(spread), jnp.maximum(spread / _WIDE_MARGIN, 1), 1)
        value = self._mean(self.row_losses((z + start[None]) / heat))
        first = _Search(start, value, jnp.ones_like(value), heat, jnp.bool_(False), jnp.int32(0))
        last = while_loop(lambda s: ~s.done & (s.turn < 4 * _MAX_STEPS), advance, first)
        return last.intercept - last.intercept.mean()

    def _classes(self) -> Array:
        return inspectable(self.y)[1].argmax(axis=1)

    def _uncentred(self, x: Any, intercept: Any) -> Any:
        intercept = super()._uncentred(x, intercept)
        return intercept - intercept.mean()

    def _admitted(self) -> Any:
        y = inspectable(self.y)[1]
        y = y if y.dtype.kind == "f" else y.astype(np.float32)
        with np.errstate(all="ignore"):
            return (y >= 0) & (abs(y.sum(axis=1, keepdims=True) - 1) < _SUM_TOLERANCE)

    def _valid_targets(self) -> Flag:
        message = "Each row of y must hold probabilities that sum to 1."
        valid = require_rows(self._admitted(), message)
        if self.fit_intercept:
            valid &= require(self._occurs(inspectable(self.y)[1] > 0), _NO_INTERCEPT)
        return valid


def _against_the_leader(z: Array) -> tuple[Array, Array, Array]:
    """Each row's best class, the scores less that one's, and the odds against it.

    Small odds keep their digits this way, where a probability near 1 would lose them.
    """
    leader = jnp.arange(z.shape[1], dtype=jnp.int32)[None] == lax.argmax(z, 1, jnp.int32)[:, None]
    behind = z - jnp.sum(z, axis=-1, where=leader, keepdims=True)
    return leader, behind, jnp.sum(jnp.exp(behind), axis=-1, where=~leader, keepdims=True)


def _one_hot(labels: Any, num_classes: int | None, weights: Any, intercept: bool) -> Any:
    if num_classes is None and is_traced(labels):
        raise ValueError("Multinomial cannot count traced labels. Pass num_classes.")
    if num_classes is not None and num_classes < 2:
        raise ValueError(f"num_classes must be at least 2, not {num_classes}.")
    xp, labels = inspectable(labels)
    labels = labels.astype(np.int32) if labels.dtype == bool else labels
    ignored, size = ignored_rows(weights), num_classes
    whole = is_finite(labels) & (labels >= 0) & (labels == xp.round(labels))
    if size is None:
        counted = whole & ~ignored if isinstance(ignored, np.ndarray) else whole
        size = max(int(xp.where(counted, labels, 0).max(initial=0)) + 1, 2)
    # A row that is ignored may have any label, and then comes out as a row of zeros.
    known = whole & (labels <= min(size - 1, _largest(labels.dtype)))
    require_of_counted(
        known,
        ignored,
        "Multinomial needs labels y that are whole numbers from 0 to num_classes - 1.",
    )
    if xp is np and size > _MAX_EMPTY_CLASSES:  # before a matrix with that many columns is made
        present = np.unique(labels[known]).size
        if intercept and present < size:
            raise ValueError(_NO_INTERCEPT)
        if num_classes is None and size - present > present + _MAX_EMPTY_CLASSES:
            raise ValueError(
                f"A class has no rows in y: the labels reach {size - 1}, but only {present} occur. "
                f"{_RENUMBER} If the empty classes are meant, pass num_classes."
            )
    numbers = xp.where(known, labels, 0).astype(np.int32)
    return known[:, None] & (numbers[:, None] == np.arange(size, dtype=np.int32)[None])


def _largest(dtype: Any) -> Any:
    return np.iinfo(dtype).max if dtype.kind in "iu" else np.inf
