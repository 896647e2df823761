"""Whether the engine can have a call's data."""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from jaxprox._base import PyTree, deferred, is_outermost, is_traced
from jaxprox._engine._library import is_on

Function = Callable[..., Any]


def can_reach(tree: PyTree) -> bool:
    """False if some array is spread over devices, or is known to lie on an accelerator."""
    meshes = [jax.sharding.get_abstract_mesh()]
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.core.Tracer):
            meshes.append(jax.typeof(leaf).sharding.mesh)
        elif isinstance(leaf, jax.Array) and [d.platform for d in leaf.devices()] != ["cpu"]:
            return False
    return all(len(mesh.manual_axes) == len(mesh.axis_names) for mesh in meshes)


def serves(tree: PyTree, *, warn: bool = False) -> bool:
    """Whether the engine is on and may have these arrays. `warn` is that of `is_on`."""
    return can_reach(tree) and is_on(warn=warn)


def is_on_an_accelerator(tree: PyTree) -> bool:
    """Whether some of these concrete arrays lie on another device than a CPU."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    return any(device.platform != "cpu" for array in arrays for device in array.devices())


def is_direct(tree: PyTree) -> bool:
    """Whether a call with these arguments runs now, outside any transformation."""
    return is_outermost() and not is_traced(tree)


def on_a_cpu(engine: Function, otherwise: Function) -> Function:
    """`engine` in a program that is lowered for a CPU, and `otherwise` in any other.

    An exported program has to run without jaxprox, so it gets `otherwise` too.
    Both give results of the same types, and neither can be differentiated.
    """
    on_cpu, elsewhere = deferred(engine, engine, otherwise), deferred(otherwise, engine)
    return lambda *args: lax.platform_dependent(*args, cpu=on_cpu, default=elsewhere)
