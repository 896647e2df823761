"""From the `groups` argument of a penalty to a partition of `x`."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._base import PyTree, concatenate, is_traced
from jaxprox.penalties._names import Named, by_name, by_position, index_of, order_of
from jaxprox.penalties._parameters import as_one_array, float_tree, per_entry, real_vector, scalar
from jaxprox.prox import SHORT, Along, Partition, as_labels, weighted


def grouping(groups: Any, weights: Any, argument: str) -> tuple[Any, Any]:
    """The groups, numbered, and their weights in that order. Rows keep the names of theirs."""
    if groups is None or isinstance(groups, Along):
        return groups, real_vector(weights, argument)
    distinct = None
    if not isinstance(groups, Partition | Named):
        labels = _joined_labels(groups)
        if not is_traced(labels) and (isinstance(weights, Mapping) or index_of(weights)):
            distinct = np.unique(labels).tolist()
        groups = _with_names(Partition.from_labels(labels), groups)
    return groups, real_vector(by_name(weights, distinct, argument, "group"), argument)


def groups_by_name(groups: Any, names: tuple[Any, ...]) -> Any:
    """The groups in the order of the columns `names`."""
    if not isinstance(groups, Named):
        return groups
    order, labels = order_of(groups.names, names, "groups"), groups.values.labels
    if len(labels) != len(order):
        raise ValueError("groups must give one label for each column's name.")
    return groups.values._replace(labels=labels[order])


def partition_of(x: PyTree, joined: Array, groups: Any) -> Partition:
    """The partition of `joined`, which holds the entries of `x`."""
    if (groups is None or isinstance(groups, Along)) and len(leaves := jax.tree.leaves(x)) > 1:
        groups = _leaf_by_leaf(leaves, groups)
    if isinstance(groups, Named) and groups.of_pytree and not hasattr(x, "shape"):
        groups = groups.values
    return Partition.of(joined, by_position(groups, "groups"))


def groups_for_engine(x: Array, groups: Any, weights: Any) -> dict[str, Any]:
    partition = partition_of(x, x, groups)
    if (weights := by_name(weights, None, "weights")) is not None:
        weights = partition.per_group(weights, "weights").ravel()
    labels = partition.labels
    if isinstance(groups, Along):
        labels = jnp.broadcast_to(partition.numbers(x), x.shape)
    return {"labels": labels, "num_groups": partition.size, "group_weights": weights}


def lined_up(
    x: PyTree, strength: Any, groups: Any, weights: Any
) -> tuple[Array, Callable[[Array], PyTree], Partition, Array]:
    """`x` as one array, the way back, its partition, and each group's strength."""
    array, restore = as_one_array(x)
    partition = partition_of(float_tree(x), array, groups)
    strength, weights = scalar(strength, array), by_name(weights, None, "weights")
    weights = jnp.asarray(1.0 if weights is None else weights, strength.dtype)
    return array, restore, partition, weighted(strength, partition.per_group(weights, "weights"))


@partial(jax.jit, static_argnums=0)  # infinite bounds stay out of sight of `jax.debug_infs`
def shrink_in_box(
    shrink: Callable[..., Array], x: PyTree, t: Array, groups: Partition, lower: Any, upper: Any
) -> PyTree:
    """`shrink`, a group norm's prox within bounds, on a pytree."""

    def whole(bound: Any, name: str) -> Array:
        aligned = per_entry(bound, x, name)
        return as_one_array(jax.tree.map(lambda b, a: jnp.broadcast_to(b, a.shape), aligned, x))[0]

    array, restore = as_one_array(x := float_tree(x))
    if jnp.iscomplexobj(array):
        raise TypeError("Bounded needs a real x.")
    return restore(shrink(array, t, groups, whole(lower, "lower"), whole(upper, "upper")))


def _joined_labels(groups: PyTree) -> Any:
    def is_labels(node: Any) -> bool:
        if not isinstance(node, list | range) or not node:
            return False
        return np.isscalar(node[0]) or is_labels(node[0])

    leaves = jax.tree.leaves(groups, is_leaf=is_labels)
    if len(leaves) == 1 and not np.isscalar(leaves[0]):
        return as_labels(leaves[0])
    if is_traced(leaves):
        return concatenate([jnp.asarray(as_labels(leaf)) for leaf in leaves])
    return as_labels(np.concatenate([np.ravel(as_labels(leaf)) for leaf in leaves]))


def _with_names(partition: Partition, groups: Any) -> Partition | Named:
    if isinstance(groups, Mapping):  # in the order in which JAX flattens it
        paths = jax.tree.leaves_with_path(groups, is_leaf=lambda node: node is not groups)
        return Named(partition, tuple(getattr(path[0], "key", None) for path, _ in paths), True)
    return partition if (names := index_of(groups)) is None else Named(partition, names)


def _leaf_by_leaf(leaves: list[Array], groups: Along | None) -> Partition:
    """The rows or slices of several leaves, as groups of their joined entries."""
    labels, size, short = [], 0, True
    for leaf in map(jnp.atleast_1d, leaves):
        own = Partition.of(leaf, groups)
        labels.append(size + jnp.broadcast_to(own.numbers(leaf), leaf.shape))
        size, short = size + own.size, short and leaf.size <= SHORT * own.size
    return Partition(concatenate(labels), size, short=short)
