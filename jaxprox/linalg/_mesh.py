"""Leaving the placement of intermediate arrays to the compiler."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import NamedSharding, PartitionSpec

from jaxprox.linalg._kernel import Function


def with_automatic_sharding(function: Function) -> Callable[..., Any]:
    """Treat explicit mesh axes as automatic inside `function`, and replicate its results.

    On explicit axes, the default of `jax.make_mesh`, every sum over the rows would have to be told
    where its result goes.
    """

    @functools.wraps(function)
    def wrapped(*args: Any) -> Any:
        meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(args)]
        for mesh in (jax.sharding.get_abstract_mesh(), *meshes):
            if mesh.explicit_axes:
                whole = NamedSharding(mesh, PartitionSpec())
                inside = jax.sharding.auto_axes(
                    function, axes=mesh.explicit_axes, out_sharding=whole
                )
                with jax.sharding.use_abstract_mesh(mesh):
                    return inside(*jax.tree.map(functools.partial(_on_mesh, whole), args))
        return function(*args)

    return wrapped


def _on_mesh(whole: NamedSharding, leaf: Any) -> Any:
    # The cotangent of a value on no mesh would come back with automatic axes, which JAX refuses.
    return jax.sharding.reshard(leaf, whole) if jax.typeof(leaf).sharding.mesh.empty else leaf
