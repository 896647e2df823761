"""Other scores of held-out predictions than the loss itself."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._base import Struct, check_choice, inspectable, static
from jaxprox.losses import Cox, LinearLoss, concordance, inverse_link

_HIGHER_IS_BETTER = "auc", "accuracy", "concordance"
_ALIASES = {"roc_auc": "auc", "mae": "absolute_error"}


class Scoring(Struct):
    """A metric, by name or as a function, on at most `most_rows` rows with weight."""

    metric: Any = static()
    most_rows: int = static()

    @staticmethod
    def of(metric: Any, loss: LinearLoss, held_out: Any) -> "Scoring | None":
        if not callable(metric):
            check_choice(
                "scoring", metric, None, "deviance", "absolute_error", *_HIGHER_IS_BETTER, *_ALIASES
            )
            if (metric := _ALIASES.get(metric, metric)) in (None, "deviance"):
                return None
            suits = {
                "auc": loss._link in ("logit", "sign") and loss.y.ndim == 1,
                "accuracy": loss._link in ("logit", "sign", "softmax"),
                "concordance": isinstance(loss, Cox),
                "absolute_error": not isinstance(loss, Cox),
            }
            if not suits[metric]:
                others = ", ".join(repr(name) for name, holds in suits.items() if holds)
                raise ValueError(
                    f"scoring={metric!r} does not suit {type(loss).__name__}. Use 'deviance', "
                    f"{others}, or a function."
                )
        xp, held_out = inspectable(held_out)
        most = (held_out > 0).sum(axis=1).max() if xp is np else held_out.shape[1]
        return Scoring(metric, int(most))

    def __call__(self, loss: Any, weights: Array, z: Array, shift: Any) -> tuple[Array, Array]:
        """The score, and a form of it that is to be low. The loss holds `y` less `shift`."""
        rows = jnp.flatnonzero(weights > 0, size=self.most_rows, fill_value=-1)
        weights, rows = jnp.where(rows >= 0, weights[rows], 0), jnp.where(rows >= 0, rows, rows[0])
        y, z, weights = loss.y[rows], z[rows], weights / weights.sum()
        if callable(self.metric):
            moved = 0 if shift is None else jnp.broadcast_to(shift, loss.y.shape)[rows]
            score = jnp.asarray(self.metric(y + moved, z + moved, weights), weights.dtype)
            if score.ndim:
                raise TypeError(f"scoring must return one number, not shape {score.shape}.")
        elif self.metric == "concordance":
            time, strata, start = (part[rows] for part in loss._times())
            score = concordance(z, time, y > 0, weights, strata, start)
        elif self.metric == "auc":
            score = _auc(y > 0, z, weights)
        else:
            score = jnp.sum(weights * _by_row(self.metric, loss._link, y, z))
        return score, 1 - score if self.metric in _HIGHER_IS_BETTER else score


def _by_row(metric: str, link: str, y: Array, z: Array) -> Array:
    y = (y > 0).astype(y.dtype) if link in ("logit", "sign") else y
    if metric == "absolute_error":
        return jnp.abs(y - inverse_link(link, z)).reshape(len(y), -1).sum(axis=1)
    if link == "softmax":
        return jnp.take_along_axis(y, z.argmax(axis=1, keepdims=True), axis=1)[:, 0]
    return jnp.where(z > 0, y, 1 - y).reshape(len(y), -1).mean(axis=1)


def _auc(positive: Array, z: Array, weights: Array) -> Array:
    """The share of pairs of a positive and a negative row that are in order. Ties count half."""
    order, negatives = jnp.argsort(z), jnp.where(positive, 0, weights)
    below = jnp.pad(jnp.cumsum(negatives[order]), (1, 0))
    beaten = sum(below[jnp.searchsorted(z[order], z, side)] for side in ("left", "right")) / 2
    return jnp.sum((weights - negatives) * beaten) / ((weights - negatives).sum() * below[-1])
