"""The loss of quantile regression."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxprox._base import Flag, gathered, inspectable, is_traced, require, with_own_transfers
from jaxprox.losses._pilot import residual_sizes
from jaxprox.losses._regression import ClippedGradient

_FRACTION_OF_SPREAD, _ROUNDING = 0.01, 64


class Quantile(ClippedGradient):
    """The mean of `max(τ r, (τ − 1) r)` for `r = y − Xx − b`, with its corner rounded.

    A parabola of curvature `1 / δ` takes the corner's place, which lowers the loss by less than
    `δ / 2`. The other arguments are those of `Squared`.

    Args:
        quantile: The `τ`, between 0 and 1: the share of `y` that is to lie below the fit.
        delta: The width `δ` of the parabola, in the units of `y`. It should be well below the size
            of the residuals, and a smaller one takes more steps. By default it is a few hundredths
            of that size, which a rough fit estimates.

    >>> round(float(Quantile([[1.0]], [3.0], quantile=0.9, delta=1e-9)([1.0])), 4)
    1.8

    References: Koenker and Bassett, "Regression Quantiles"; Nesterov, "Smooth Minimization of
    Non-Smooth Functions".
    """

    quantile: Array

    @with_own_transfers
    def __init__(
        self,
        X: Any,
        y: Any,
        *,
        quantile: ArrayLike = 0.5,
        delta: ArrayLike | None = None,
        sample_weight: Any = None,
        fit_intercept: bool = False,
        offset: Any = None,
    ) -> None:
        self._take_numbers(quantile=quantile, delta=1.0 if delta is None else delta)
        super().__init__(
            X, y, sample_weight=sample_weight, fit_intercept=fit_intercept, offset=offset
        )
        if delta is None:
            self._take_numbers(delta=_FRACTION_OF_SPREAD * self._spread() * self._unexplained())

    @property
    def _max_curvature(self) -> Array:  # type: ignore[override]
        return self._limits_for(self.y)[2]

    def _limits(self) -> tuple[Any, Any, Any]:
        return -self.quantile, 1 - self.quantile, 1 / self.delta

    def _unexplained(self) -> Any:
        """About the size of the residuals over that of `y`.

        As a power of 4 it has no derivative, and rounding errors do not change the loss.
        """
        xp, (before, after) = inspectable(residual_sizes(self._replace(quantile=None)))
        # After an exact fit, only a penalty leaves residuals, and those are of the size of y.
        noisy = after > _ROUNDING * jnp.finfo(after.dtype).eps * before
        least = xp.where(noisy, after, before).min()
        usual = xp.median(before)
        known = (least > 0) & (usual > 0)
        fraction = xp.where(known, least, 1) / xp.where(known, usual, 1)
        return 4.0 ** xp.minimum(xp.ceil(xp.log2(fraction) / 2), 0)

    def _spread(self) -> Any:
        """Rows of no weight are left out, as are targets at the median, which may be most."""
        xp, y = inspectable(gathered(self.y))
        if self.offset is not None:
            xp, y = inspectable(y - gathered(self.offset))
        kept = np.ones(len(y), bool)
        if self.sample_weight is not None:
            kept = gathered(self.sample_weight) > 0
            xp = jnp if is_traced(kept) else xp
        size, kept = kept.sum(), kept.reshape(-1, *[1] * (y.ndim - 1))
        ordered = xp.sort(xp.where(kept, y, y.max()), axis=0)
        median = ordered[(size - 1) // 2] / 2 + ordered[size // 2] / 2
        distances = xp.where(kept, abs(y - median[None]), 0).ravel()
        above_zero = (distances > 0).sum()
        middle = xp.sort(distances)[distances.size - 1 - above_zero // 2]
        return xp.where(middle > 0, middle, 1)

    def _valid_parameters(self) -> Flag:
        quantile = inspectable(self.quantile)[1]
        inside = (quantile > 0) & (quantile < 1)
        return (
            require(inside, "quantile must lie strictly between 0 and 1.")
            & super()._valid_parameters()
        )
