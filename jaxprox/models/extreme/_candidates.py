"""Losses over a few candidates out of very many classes."""

from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxprox._base import (
    Struct,
    as_constant,
    as_numbers,
    check_choice,
    check_count,
    inspectable,
    require,
)
from jaxprox.models.extreme._inputs import as_features, as_weights
from jaxprox.models.extreme._messages import decomposed
from jaxprox.models.extreme._select import distinct
from jaxprox.prox import balanced

Kind = Literal["cross_entropy", "max_margin", "triplet"]


class RowGradient(Struct):
    """A gradient that is `values[i]` in row `rows[i]` and zero elsewhere. Repeated rows add up."""

    rows: Array
    values: Array

    def added_to(self, weights: Array, scale: ArrayLike = 1.0) -> Array:
        """`weights + scale · gradient`; in place inside a `jit` to which `weights` is donated."""
        weights = jnp.asarray(weights)
        return weights.at[self.rows].add((scale * self.values).astype(weights.dtype))


def candidate_loss(
    weights: Any,
    features: Any,
    labels: Any,
    candidates: Any,
    *,
    loss: Kind = "cross_entropy",
    smoothing: ArrayLike = 1.0,
    num_blocks: int = 1,
    rounds: int = 1,
) -> Array:
    """The mean loss of the scores `z = features @ weights.T`, among the labels and candidates.

    "cross_entropy" is `Σ_p (log Σ_k exp z_k − z_p)`. "max_margin" is `max(1 + z_n − z_p, 0)` for
    the best wrong class and the worst true one, with `½ smoothing ‖α‖²` added to its conjugate.
    "triplet" is `Σ_p Σ_n max(1 + z_n − z_p, 0)` over the true and the wrong classes.
    Each is at most the exact loss, and equals it if the candidates hold every class.

    Args:
        labels: One class a row, or several, padded with -1. A row without any costs nothing.
        candidates: Rows × some classes, such as those of `InnerProductIndex.search`. Repeats, true
            labels and -1 are skipped. A traced class out of range gives NaN.
        num_blocks: With `B > 1` it is the decomposed loss `Σ_j L(B (z_j + λ_j)) / B`, where `z_j`
            holds the scores of the `j`th block of dimensions. That is never less than `L(z)`, and
            its gradient is the mean of the blocks' gradients.
        rounds: Of greedy message passing on the `λ_j`. With more, it approaches `L(z)`.

    >>> round(float(candidate_loss([[1.0], [1.0], [9.0]], [[1.0]], [0], [[1]])), 4)  # log 2
    0.6931

    Reference: Yan, "Sublinear-Time Learning and Inference for High-Dimensional Models", §3.3.
    """
    of_rows, _, *arguments = _prepared(
        weights, features, labels, candidates, loss, smoothing, num_blocks, rounds
    )
    return of_rows(*arguments)


def candidate_loss_and_grads(
    weights: Any,
    features: Any,
    labels: Any,
    candidates: Any,
    *,
    loss: Kind = "cross_entropy",
    smoothing: ArrayLike = 1.0,
    num_blocks: int = 1,
    rounds: int = 1,
) -> tuple[Array, tuple[RowGradient, Array]]:
    """`candidate_loss`, with its gradients in `weights` and in `features`.

    The first is a `RowGradient`, so nothing costs in proportion to the number of classes.

    >>> weights = jnp.zeros((3, 1))
    >>> value, (rows, _) = candidate_loss_and_grads(weights, [[1.0]], [0], [[1]])
    >>> rows.added_to(weights, -1.0).tolist()
    [[0.5], [-0.5], [0.0]]

    Reference: Yan, "Sublinear-Time Learning and Inference for High-Dimensional Models", §3.3.
    """
    of_rows, classes, *arguments = _prepared(
        weights, features, labels, candidates, loss, smoothing, num_blocks, rounds
    )
    value, (by_row, by_feature) = jax.value_and_grad(of_rows, (0, 1))(*arguments)
    return value, (RowGradient(classes.ravel(), by_row.reshape(classes.size, -1)), by_feature)


def _prepared(
    weights: Any,
    features: Any,
    labels: Any,
    candidates: Any,
    loss: Kind,
    smoothing: ArrayLike,
    num_blocks: int,
    rounds: int,
) -> tuple[Any, Array, Array, Array]:
    """`(f, classes, weights[classes], features)`, where the loss is `f` of the last two."""
    check_choice("loss", loss, "cross_entropy", "max_margin", "triplet")
    mu = inspectable(as_constant(smoothing, "smoothing"))[1]
    valid = require(mu > 0, "smoothing must be above 0.")
    weights = as_weights(weights, num_blocks)
    features, parts = as_features(features, weights), []
    check_count("rounds", rounds)
    for name, given in (("labels", labels), ("candidates", candidates)):
        given = inspectable(as_numbers(given, name))[1]
        if given.dtype.kind not in "iu" or given.ndim > 2 or given.shape[:1] != features.shape[:1]:
            raise ValueError(
                f"{name} must be integers with a row for each of {len(features)} samples, not "
                f"{given.dtype} of shape {given.shape}."
            )
        part = given.reshape(len(features), -1).astype(jnp.int32)
        within = (part >= -1) & (part < len(weights))
        valid &= require(within, f"{name} must lie below {len(weights)}, or be -1 for none.")
        parts.append(jax.vmap(distinct)(part))
    true, others = parts
    others = jnp.where(jnp.any(others[:, :, None] == true[:, None], axis=2), -1, others)
    classes = jnp.concatenate([true, others], axis=1)
    present, is_label = classes >= 0, jnp.arange(classes.shape[1])[None] < true.shape[1]
    max_margin = partial(_max_margin, mu.astype(features.dtype))
    of_row: Any = {"cross_entropy": _cross_entropy, "max_margin": max_margin, "triplet": _triplet}[
        loss
    ]

    def of_rows(rows: Array, features: Array) -> Array:
        terms, masks = rows * features[:, None], (present & is_label, present & ~is_label)
        if num_blocks == 1:
            losses = jax.vmap(of_row)(terms.sum(axis=2), *masks)
        else:
            by_block = terms.reshape(*classes.shape, num_blocks, -1).sum(axis=3).swapaxes(1, 2)
            losses = jax.vmap(partial(decomposed, of_row, rounds))(by_block, *masks)
        return losses.mean() * jnp.where(valid, 1, jnp.nan).astype(losses.dtype)

    classes = jnp.maximum(classes, 0)
    return of_rows, classes, weights[classes].astype(features.dtype), features


def _cross_entropy(scores: Array, true: Array, wrong: Array) -> Array:
    normaliser = jax.nn.logsumexp(scores, where=true | wrong | ~true.any())
    return jnp.sum(jnp.where(true, normaliser - scores, 0))


def _triplet(scores: Array, true: Array, wrong: Array) -> Array:
    return jnp.sum(
        jax.nn.relu(1 + scores[None] - scores[:, None]), where=true[:, None] & wrong[None]
    )


def _max_margin(mu: Array, scores: Array, true: Array, wrong: Array) -> Array:
    shifted = scores + wrong.astype(scores.dtype)
    alpha = balanced(shifted / mu, wrong, true, jnp.ones((), scores.dtype))
    return jnp.sum(alpha * (shifted - mu / 2 * alpha))
