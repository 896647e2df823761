"""From scores in [0, 1] to labels. Arrays hold one row per label and one column per sample.

Each decoder is written in terms of `exceeds(value, threshold)`. A step gives the labels, and a
smooth step gives a relaxation with derivatives in the thresholds.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.prox import Forest, subtree_norms

Step = Callable[[Array, Array], Array]


DECODERS = "tree", "flat", "leaf_reduce", "root_map"


def _labels(decoder: str, scores: Array, thresholds: Array, forest: Forest, exceeds: Step) -> Array:
    if decoder == "tree":
        # The subtrees that `prox.tree` keeps. Its non-zero entries would not do: a parent that
        # scores 0 stays 0 above a child that is kept.
        scores = subtree_norms(forest, thresholds, scores)
    passes = exceeds(scores, thresholds)
    if decoder == "flat":
        return passes
    if decoder == "leaf_reduce":
        # One minus the product of `1 − passes` over each subtree, by logarithms kept finite.
        failures = jnp.log1p(-0.9999 * passes)
        return -jnp.expm1(forest.sum_up(jnp.ones_like(failures), failures))
    roots = forest.parents == forest.size
    return forest.pass_down(passes, passes * roots[:, None].astype(passes.dtype))


def decode(decoder: str, scores: Array, thresholds: Array, forest: Forest) -> Array:
    def step(values: Array, limits: Array) -> Array:
        return (values > limits).astype(values.dtype)

    return _labels(decoder, scores, thresholds[:, None], forest, step) > 0.5


def relax(decoder: str, scores: Array, thresholds: Array, forest: Forest, width: float) -> Array:
    """`decode` with values in [0, 1], which rise over about `width` times each threshold."""

    def smooth_step(values: Array, limits: Array) -> Array:
        return jax.nn.sigmoid((values / limits - 1) / width)

    return _labels(decoder, scores, thresholds[:, None], forest, smooth_step)
