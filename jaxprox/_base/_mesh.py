"""Leaving the placement of intermediate arrays to the compiler."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import NamedSharding, PartitionSpec

from jaxprox._base._checks import is_traced, on_current_mesh
from jaxprox._base._closures import full_precision


def jit_on_any_mesh(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jit`, with explicit mesh axes treated as automatic inside, and the results replicated.

    On explicit axes, the default of `jax.make_mesh`, every sum over the rows would have to be told
    where its result goes. Whatever a user's code multiplies inside gets full precision.
    """

    @functools.partial(jax.jit, **options)
    @functools.wraps(function)
    def compiled(*args: Any) -> Any:
        with full_precision():
            return on_automatic_axes(*args)

    def on_automatic_axes(*args: Any) -> Any:
        for mesh in meshes_of(args):
            if mesh.explicit_axes:
                whole = NamedSharding(mesh, PartitionSpec())
                inside = jax.sharding.auto_axes(
                    function, axes=mesh.explicit_axes, out_sharding=whole
                )
                with jax.sharding.use_abstract_mesh(mesh):
                    return inside(*args)
        return function(*args)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if jax.sharding.get_abstract_mesh().explicit_axes:
            args = jax.tree.map(_on_the_mesh, args)
        return compiled(*args)

    return call


def keeping_shardings(function: Callable[..., Any], like: int | None) -> Callable[..., Any]:
    """With explicit mesh axes treated as automatic inside.

    The result is sharded as the argument number `like`, or else replicated.
    """

    @functools.partial(jax.jit, static_argnums=0)
    def on_automatic_axes(mesh: Any, args: Any, options: Any) -> Any:
        def of(leaf: Any) -> NamedSharding:
            return NamedSharding(mesh, jax.typeof(leaf).sharding.spec)

        result = (
            NamedSharding(mesh, PartitionSpec()) if like is None else jax.tree.map(of, args[like])
        )
        inside = jax.sharding.auto_axes(
            lambda args, options: function(*args, **options),
            axes=mesh.explicit_axes,
            out_sharding=result,
        )
        with jax.sharding.use_abstract_mesh(mesh):
            return inside(args, options)

    @functools.wraps(function)
    def call(*args: Any, **options: Any) -> Any:
        arrays = [leaf for leaf in jax.tree.leaves(args) if isinstance(leaf, jax.Array)]
        for sharding in (jax.typeof(array).sharding for array in arrays):
            if any(sharding.spec) and len(args) > (like or 0):
                return on_automatic_axes(sharding.mesh, args, options)
        return function(*args, **options)

    return call


def meshes_of(tree: Any) -> list[Any]:
    """The current mesh, and those in the types of some arrays. Any of them may be empty."""
    typed = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree))
    return [jax.sharding.get_abstract_mesh(), *typed]


def _on_the_mesh(leaf: Any) -> Any:
    # Outside a `jit`, the cotangent would come back labelled with automatic axes, and be refused.
    if not is_traced(leaf):
        return leaf
    return jax.sharding.reshard(leaf := on_current_mesh(leaf), jax.typeof(leaf).sharding.spec)
