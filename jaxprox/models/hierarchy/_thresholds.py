"""Learning a decoder's thresholds from held-out scores."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from jax import Array

from jaxprox._base import Struct, scan, static
from jaxprox.linalg import padded_size
from jaxprox.models.hierarchy._decoders import decode, relax
from jaxprox.optim import prox_adam
from jaxprox.prox import Forest

_COMMON = np.log(np.geomspace(0.02, 0.98, 40))
_STEPS, _RATE, _WIDTH = 60, 0.02, 0.1
_FIRST_RADIUS, _LAST_RADIUS, _MODEL_STEPS = 0.3, 0.01, 200


METRICS = "f1", "jaccard", "hamming"


class HeldOut(Struct):
    """Scores and true labels, one column per sample, with each column's weight in the metric."""

    scores: Array
    truth: Array
    weights: Array
    forest: Forest
    decoder: str = static()
    metric: str = static()

    @staticmethod
    def of(scores: np.ndarray, Y: np.ndarray, parents: Any, *names: str) -> "HeldOut":
        """From one row per sample. Padding lets sets of about one size share their programs."""
        widths = 0, padded_size(len(Y)) - len(Y)

        def padded(array: np.ndarray) -> Array:
            return jnp.asarray(np.pad(array, (widths, (0, 0))).T, scores.dtype)

        weights = padded(np.full((len(Y), 1), 1 / len(Y)))
        return HeldOut(padded(scores), padded(Y), weights, Forest.from_parents(parents), *names)

    @jax.jit
    def quality(self, logarithms: Array) -> Array:
        """The mean metric, from 0 at worst to 1, of the thresholds with these logarithms."""
        labels = decode(self.decoder, self.scores, jnp.exp(logarithms), self.forest)
        return self._mean(labels.astype(self.scores.dtype))

    def relaxed_quality(self, logarithms: Array) -> Array:
        labels = relax(self.decoder, self.scores, jnp.exp(logarithms), self.forest, _WIDTH)
        return self._mean(labels)

    def _mean(self, predicted: Array) -> Array:
        hits = (predicted * self.truth).sum(axis=0)
        chosen, true = predicted.sum(axis=0), self.truth.sum(axis=0)
        if self.metric == "hamming":
            return (self.weights[0] * (1 - (chosen + true - 2 * hits) / len(predicted))).sum()
        f1 = self.metric == "f1"
        above, below = (2 * hits, chosen + true) if f1 else (hits, chosen + true - hits)
        # A row without labels scores 1 if none is predicted.
        ratios = jnp.where(true > 0, above / jnp.maximum(below, 1), jax.nn.relu(1 - chosen))
        return (self.weights[0] * ratios).sum()


def learn_thresholds(held_out: HeldOut, search: str) -> Array:
    """One threshold per label, no worse on these samples than the best common one."""
    start = best_common(held_out)
    found = SEARCHES[search](held_out, start)
    return jnp.exp(max(start, found, key=lambda point: float(held_out.quality(point))))


def best_common(held_out: HeldOut) -> Array:
    """The logarithm of the best threshold for all labels, and the middle one if several tie."""
    points = np.outer(_COMMON, np.ones(len(held_out.scores))).astype(held_out.scores.dtype)
    qualities = np.array([held_out.quality(point) for point in points])
    best = np.flatnonzero(qualities == qualities.max())
    return jnp.asarray(points[best[best.size // 2]])


@jax.jit
def _by_gradient(held_out: HeldOut, start: Array) -> Array:
    optimizer = prox_adam(_RATE, None)  # optax.adam fails under strict promotion

    def step(carry: tuple[Array, optax.OptState], _: Array) -> tuple[tuple, None]:
        point, state = carry
        updates, state = optimizer.update(-jax.grad(held_out.relaxed_quality)(point), state, point)
        return (point + updates, state), None

    return scan(step, (start, optimizer.init(start)), jnp.arange(_STEPS))[0][0]


def _by_cobyqa(held_out: HeldOut, start: Array) -> Array:
    result = scipy.optimize.minimize(
        lambda point: -float(held_out.quality(point.astype(start.dtype))),
        np.asarray(start, float),
        method="COBYQA",
        options={
            "maxfev": 2 * start.size + 1 + _MODEL_STEPS,  # its first model takes 2n + 1 points
            "initial_tr_radius": _FIRST_RADIUS,
            "final_tr_radius": _LAST_RADIUS,
        },
    )
    return jnp.asarray(result.x, start.dtype)


SEARCHES: dict[str, Callable[..., Array]] = {"gradient": _by_gradient, "cobyqa": _by_cobyqa}
