"""The one place that chooses between the engine and JAX.

A caller hands over both forms of a job, and says whether its problem `suits` the engine at all. It
never asks whether the engine is loaded, or where its arrays lie.

| The job is | Use |
|---|---|
| A whole solve, which a plain call should not have to compile | `run`, and within that `either` |
| A loop inside a JAX solver | `kernel` |
| Prepared or driven by Python | `by_form`, `by_platform` |
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh

from jaxprox._base import (
    PyTree,
    deferred,
    differentiable_steps,
    is_eager,
    jvp_of_perturbed,
    unrolling,
)
from jaxprox._engine._library import is_on
from jaxprox._engine.operations import call

Function = Callable[..., Any]
JaxForm = TypeVar("JaxForm", bound=Function)
Choice = TypeVar("Choice")

_TYPES = "bool", "int64", "int32", "uint32", "float32", "float64"
# In the key of `jit`'s cache, so that turning the engine off finds no program that calls it.
_engine_is_on = jax.make_user_context(True)


def run(eager: Function, compiled: Function, *args: PyTree, suits: bool = True) -> Any:
    """`eager(*args)`, which calls the engine, if that can have them now; else `compiled(*args)`."""
    if suits and is_eager(args) and _serves(args, warn=True):
        return eager(*args)
    if is_on():
        return compiled(*args)
    with _engine_is_on(False):
        return compiled(*args)


def either(on_engine: Function, in_jax: Function, *, suits: bool = True) -> Function:
    """Under a trace: `on_engine` if the program is lowered for one CPU, and else `in_jax`.

    Both give results of the same types, and neither can be differentiated.
    """

    def chosen(*args: PyTree) -> Any:
        serves = suits and _serves(args, warn=True)
        return _by_lowering(on_engine, in_jax, *args) if serves else in_jax(*args)

    return chosen


def kernel(on_engine: Function | str, *, exact: bool = True) -> Callable[[JaxForm], JaxForm]:
    """Decorate a JAX form with the function that stands in for it on a CPU.

    That may be the name of an operation whose inputs are the form's parameters. Derivatives are
    those of the JAX form, which is traced only if they are asked for or the engine cannot be used.
    Two inner solves that are not `exact` stop at different points, so `differentiable_steps` takes
    the JAX form of those.
    """

    def decorate(jax_form: JaxForm) -> JaxForm:
        @functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
        def joined(reversible: bool, *args: PyTree) -> Any:
            with unrolling(False):
                return _by_lowering(stand_in, jax_form, *args)

        def stand_in(*args: PyTree) -> Any:
            if not isinstance(on_engine, str):
                return on_engine(*args)
            return call(on_engine, **inspect.signature(jax_form).bind(*args).arguments)

        @functools.partial(joined.defjvp, symbolic_zeros=True)
        def rule(reversible: bool, primals: Any, tangents: Any) -> tuple[Any, Any]:
            with unrolling(reversible):  # a rule may be traced long after its function
                changes = jvp_of_perturbed(jax_form, primals, tangents)[1]
            return joined(reversible, *primals), changes

        @jax.jit
        @functools.wraps(jax_form)
        def chosen(*args: PyTree) -> Any:
            known = all(leaf.dtype.name in _TYPES for leaf in jax.tree.leaves(args))
            known &= exact or not differentiable_steps.value
            return joined(unrolling.value, *args) if known and _serves(args) else jax_form(*args)

        return cast(JaxForm, chosen)

    return decorate


def by_form(*, on_engine: Choice, in_jax: Choice, mesh: Any = None, warn: bool = False) -> Choice:
    """The choice for data that will go to the devices of `mesh`, or else to the default one."""
    if not isinstance(mesh, Mesh):
        return on_engine if _serves(jax.device_put(np.zeros(0, np.float32)), warn) else in_jax
    # Each device has its own part of the data, so the caller's `set_mesh` does not count.
    on_cpus = all(device.platform == "cpu" for device in mesh.devices.flat)
    return on_engine if on_cpus and is_on(warn=warn) else in_jax


def by_platform(arrays: PyTree, *, one_cpu: Choice, cpus: Choice, accelerator: Choice) -> Choice:
    """The choice for the devices on which concrete arrays lie."""
    held = [leaf.devices() for leaf in jax.tree.leaves(arrays) if isinstance(leaf, jax.Array)]
    if any(device.platform != "cpu" for devices in held for device in devices):
        return accelerator
    return cpus if any(len(devices) > 1 for devices in held) else one_cpu


def _serves(args: PyTree, warn: bool = False) -> bool:
    """False if some array is spread over devices, or is known to lie on an accelerator."""
    meshes = [jax.sharding.get_abstract_mesh()]
    for leaf in jax.tree.leaves(args):
        if isinstance(leaf, jax.core.Tracer):
            meshes.append(jax.typeof(leaf).sharding.mesh)
        elif isinstance(leaf, jax.Array) and [d.platform for d in leaf.devices()] != ["cpu"]:
            return False
    return all(len(m.manual_axes) == len(m.axis_names) for m in meshes) and is_on(warn=warn)


def _by_lowering(on_engine: Function, in_jax: Function, *args: PyTree) -> Any:
    """An exported program has to run without jaxprox, so it gets `in_jax` on a CPU too."""
    on_cpu, elsewhere = deferred(on_engine, on_engine, in_jax), deferred(in_jax, on_engine)
    return lax.platform_dependent(*args, cpu=on_cpu, default=elsewhere)
