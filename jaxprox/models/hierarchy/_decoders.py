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


def _flat(scores: Array, thresholds: Array, forest: Forest, exceeds: Step) -> Array:
    return exceeds(scores, thresholds)


def _root_map(scores: Array, thresholds: Array, forest: Forest, exceeds: Step) -> Array:
    passes, roots = exceeds(scores, thresholds), forest.parents == forest.size
    return forest.pass_down(passes, passes * roots[:, None].astype(passes.dtype))


def _leaf_reduce(scores: Array, thresholds: Array, forest: Forest, exceeds: Step) -> Array:
    # The product of the failures in each subtree, by logarithms that are kept finite.
    failures = jnp.log1p(-0.9999 * exceeds(scores, thresholds))
    return -jnp.expm1(forest.sum_up(jnp.ones_like(failures), failures))


def _tree(scores: Array, thresholds: Array, forest: Forest, exceeds: Step) -> Array:
    """The subtrees that `prox.tree` keeps.

    Its non-zero entries would not do: a parent that scores 0 stays 0 above a child that is kept.
    """
    norms = subtree_norms(forest, thresholds, scores)
    return _root_map(norms, thresholds, forest, exceeds)


DECODERS = {"tree": _tree, "flat": _flat, "leaf_reduce": _leaf_reduce, "root_map": _root_map}


def decode(decoder: str, scores: Array, thresholds: Array, forest: Forest) -> Array:
    def step(values: Array, limits: Array) -> Array:
        return (values > limits).astype(values.dtype)

    return DECODERS[decoder](scores, thresholds[:, None], forest, step) > 0.5


def relax(decoder: str, scores: Array, thresholds: Array, forest: Forest, width: float) -> Array:
    """`decode` with values in [0, 1], which rise over about `width` times each threshold."""

    def smooth_step(values: Array, limits: Array) -> Array:
        return jax.nn.sigmoid((values / limits - 1) / width)

    return DECODERS[decoder](scores, thresholds[:, None], forest, smooth_step)
