"""Strengths and weights: their conversion, their checks, and how they line up with `x`."""

import itertools
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._base import (
    Flag,
    PyTree,
    array_tree,
    as_floats,
    as_reals,
    common_dtype,
    concatenate,
    inspectable,
    nonnegative,
    parameter_tree,
    real_dtype,
    some_leaves,
)
from jaxprox.penalties._names import Named, by_name, by_position, index_of, keeping_names
from jaxprox.prox import weighted


def float_tree(x: PyTree) -> PyTree:
    return jax.tree.map(as_floats, parameter_tree(x, "x"))


def real_tree(values: PyTree, name: str) -> PyTree:
    return jax.tree.map(lambda leaf: as_reals(leaf, name), array_tree(keeping_names(values), name))


def real_vector(values: Any, name: str) -> Any:
    """None or one array, whose entries may have names."""
    if values is None or isinstance(values, Mapping | Named) or index_of(values) is not None:
        return real_tree(values, name)
    return as_reals(values, name)


def valid_weights(weights: PyTree, name: str = "weights") -> Flag:
    valid: Flag = True
    for leaf in jax.tree.leaves(weights):
        valid &= nonnegative(leaf, name, finite=False)
    return valid


def surely_positive(*parameters: PyTree) -> bool:
    """Whether all their entries are concrete, and above zero."""
    leaves = map(inspectable, jax.tree.leaves(parameters))
    return all(xp is np and (leaf > 0).all() for xp, leaf in leaves)


def scalar(value: Any, x: PyTree, name: str = "strength") -> Array:
    """A parameter that has to be one number, in the real type of `x`."""
    return jnp.asarray(one_number(value, name), real_dtype(x))


def per_entry(values: PyTree, x: PyTree, name: str) -> PyTree:
    """`values` as a pytree like `x` whose leaves broadcast against those of `x`.

    `values` is a prefix of `x`, or one vector over all its entries. An array gives one value per
    entry or per row of a leaf.
    """
    values = by_position(values, name)
    if isinstance(values, Mapping) and hasattr(x, "shape"):
        values = by_name(values, None, name)
    leaves, structure = jax.tree.flatten(x)
    sizes = [leaf.size for leaf in leaves]
    if getattr(values, "shape", None) == (sum(sizes),):
        pieces = jnp.split(values, list(itertools.accumulate(sizes[:-1])))
        values = jax.tree.unflatten(structure, map(jnp.reshape, pieces, map(jnp.shape, leaves)))

    def align(value: Array, leaf: Array) -> Array:
        value = jnp.asarray(value, jnp.finfo(leaf.dtype).dtype)
        if value.ndim == leaf.ndim > 1:
            fits = all(a in (1, b) for a, b in zip(value.shape, leaf.shape, strict=True))
        else:
            fits = value.shape == leaf.shape[: value.ndim]
        if not fits:
            raise ValueError(
                f"{name} has shape {value.shape} but x has shape {leaf.shape}. "
                "Give one value per coordinate, or one per row."
            )
        return lax.expand_dims(value, range(value.ndim, leaf.ndim))

    prefix: Any
    given, prefix = jax.tree.flatten(values, is_leaf=lambda node: node is None)
    message = f"{name} must have the structure of x, with None only where x has None."
    try:
        pairs = list(zip(given, prefix.flatten_up_to(x), strict=True))
    except ValueError as error:
        raise ValueError(message) from error
    if any(value is None and jax.tree.leaves(part) for value, part in pairs):
        raise ValueError(message)
    return prefix.unflatten(jax.tree.map(partial(align, value), part) for value, part in pairs)


def one_or_all(values: PyTree, x: Array, name: str) -> Any:
    """`values` as None, one number, or one for each row or entry of `x`."""
    if values is None:
        return None
    values = by_name(values, None, name)
    aligned = per_entry(values, x, name)
    as_it_is = values.size in (1, x.size) or values.shape == x.shape[:1]
    return values if as_it_is else jnp.broadcast_to(aligned, x.shape)


def one_number(value: Any, name: str = "strength") -> Any:
    if jnp.ndim(value) != 0:
        raise ValueError(
            f"{name} must be one number, not shape {jnp.shape(value)}. Use weights for one value "
            "per coordinate, or jax.vmap for several problems."
        )
    return value


def entry_strengths(strength: Array, weights: PyTree, x: PyTree) -> PyTree:
    """`strength · weights`, lined up with `x`."""
    aligned = per_entry(1.0 if weights is None else weights, x, "weights")
    return jax.tree.map(lambda weight: weighted(strength.astype(weight.dtype), weight), aligned)


def product(factor: Any, weights: Any) -> Any:
    """`weighted` for parameters as they were given. Concrete ones stay so, and compile nothing."""
    if inspectable(factor)[0] is np and inspectable(weights)[0] is np:
        infinite = np.isinf(weights)
        return np.where(infinite, weights, np.asarray(factor) * np.where(infinite, 0, weights))
    dtype = common_dtype(factor, weights)
    return weighted(jnp.asarray(factor, dtype), jnp.asarray(weights, dtype))


def times(weights: Array, sizes: Array) -> Array:
    """`weights · sizes`, where an infinite weight on a zero size costs nothing."""
    return jnp.where(jnp.isinf(weights) & (sizes == 0), 0, weights) * sizes


def largest_ratio(sizes: Array, weights: Array) -> Array:
    """`max sizes / weights`, where 0 / 0 counts as zero."""
    return jnp.max(sizes / jnp.where(sizes == 0, 1, weights), initial=0)


def as_one_array(x: PyTree) -> tuple[Array, Callable[[Array], PyTree]]:
    """A single leaf as it is, or several joined into a vector; and the way back."""
    x = float_tree(x)
    leaves, structure = some_leaves(x), jax.tree.structure(x)
    if len(leaves) == 1:
        return leaves[0], lambda array: jax.tree.unflatten(structure, [array])

    def split(vector: Array) -> PyTree:
        pieces = jnp.split(vector, list(itertools.accumulate(leaf.size for leaf in leaves[:-1])))
        parts = (
            (piece if jnp.iscomplexobj(leaf) else piece.real).reshape(leaf.shape).astype(leaf.dtype)
            for piece, leaf in zip(pieces, leaves, strict=True)
        )
        return jax.tree.unflatten(structure, parts)

    return concatenate(leaves), split
