"""Input checks that raise on concrete values and become a flag under a trace."""

import datetime
import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jax.sharding import NamedSharding, PartitionSpec, SingleDeviceSharding

from jaxprox._base._memory import aligned_copy

Flag = bool | jax.Array
Function = TypeVar("Function", bound=Callable[..., Any])


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def is_eager(*values: Any) -> bool:
    """Whether a call with these arguments runs now, outside any transformation."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return current == get_opaque_trace_state() and not is_traced(values)


def inspectable(value: Any) -> tuple[ModuleType, Any]:
    """`(numpy, array)` for a concrete value and `(jax.numpy, value)` for a traced one.

    Inside `jit` every `jax.numpy` result is traced, which would hide a concrete mistake.
    """
    if type(value) is np.ndarray:
        return np, value
    if is_traced(value) or _is_spread(value):
        return jnp, jnp.asarray(value)
    return np, np.asarray(value)


def gathered(value: Any) -> Any:
    """One value for each row, on every device or host, where a sort or an index needs them all."""
    if not isinstance(value, jax.Array):
        return value
    if is_traced(value):
        sharding = jax.typeof(value).sharding
        whole = NamedSharding(sharding.mesh, PartitionSpec())
        return jax.sharding.reshard(value, whole) if any(sharding.spec) else value
    if value.is_fully_addressable or value.is_fully_replicated:
        return np.asarray(value)
    from jax.experimental.multihost_utils import process_allgather

    return process_allgather(value, tiled=True)


def _is_spread(value: Any) -> bool:
    """Whether an array lies on several devices, some of which may belong to other hosts."""
    return isinstance(value, jax.Array) and not value.is_fully_replicated


def with_own_transfers(function: Function) -> Function:
    """Lets a function's checks and small constants pass a user's `jax.transfer_guard`."""

    @functools.wraps(function)
    def call(*args: Any, **options: Any) -> Any:
        with jax.transfer_guard("allow"):
            return function(*args, **options)

    return cast(Function, call)


def require(condition: Any, message: str) -> Flag:
    """Raise `ValueError(message)` if a concrete condition fails; pass a traced one on."""
    if is_traced(condition):
        return jnp.all(condition)
    if not inspectable(condition)[1].all():
        raise ValueError(message)
    return True


def require_rows(condition: Any, message: str) -> Flag:
    """`require` for a condition with one or more entries per row. It names the first bad row."""
    try:
        return require(condition, message)
    except ValueError:
        xp, condition = inspectable(condition)
        first = int(xp.argmin(condition.reshape(len(condition), -1).all(axis=1)))
        raise ValueError(f"{message} The first bad row is row {first}.") from None


def is_finite(value: Any) -> Any:
    xp, array = inspectable(value)
    # For integers JAX would build a constant, which it cannot spread over several hosts.
    return array.dtype.kind in "biu" or xp.isfinite(array)


def as_numbers(value: Any, name: str) -> Any:
    """A JAX array as it is; anything else as a NumPy array of numbers."""
    if isinstance(value, jax.Array):
        return value
    if is_traced(value):
        return jnp.asarray(value)
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O" and value is not None:  # a data frame with mixed columns
            array = _from_objects(array)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind in "mM":
        raise TypeError(
            f"{name} must hold numbers, not {array.dtype}. Subtract a start from dates, and divide "
            "durations by a unit, such as numpy.timedelta64(1, 'D') for days."
        )
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, not {array.dtype}. Encode it numerically.")
    return array


def _from_objects(array: np.ndarray) -> np.ndarray:
    if array.size and isinstance(array.flat[0], datetime.date | datetime.timedelta):
        return np.empty(0, "M8[us]" if isinstance(array.flat[0], datetime.date) else "m8[us]")
    return array.astype(float)


def float_dtype(dtype: Any) -> Any:
    """The type to compute in: integers become the default float, half precision float32."""
    if not jnp.issubdtype(dtype, jnp.inexact):
        dtype = float
    return jax.dtypes.canonicalize_dtype(np.float32 if np.dtype(dtype).itemsize < 4 else dtype)


@functools.cache
def largest_harmless(dtype: Any) -> float:
    """A size whose products with a few others do not overflow."""
    return float(jnp.finfo(dtype).max) ** 0.25


def home_of(tree: Any) -> Any:
    """The one device to which concrete arrays have been committed, or None."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    if not arrays or is_traced(arrays) or not arrays[0].committed:
        return None
    sharding = arrays[0].sharding
    return arrays[0].device if isinstance(sharding, SingleDeviceSharding) else None


def to_device(array: Any, dtype: Any, home: Any = None) -> jax.Array:
    """A JAX array that later changes to `array` do not reach. It goes `home` if it has none."""
    if isinstance(array, jax.Array):
        if home and not is_traced(array) and not array.committed and array.devices() != {home}:
            array = jax.device_put(array, home)
        return array if array.dtype == dtype and not array.weak_type else array.astype(dtype)
    if home is None:
        return jax.device_put(aligned_copy(array, dtype))
    with jax.default_device(home):  # unlike an argument of `device_put`, `jit` ignores it
        return jax.device_put(aligned_copy(array, dtype))


def as_floats(value: Any, name: str = "x") -> jax.Array:
    """`value` as a JAX array of floats or complex numbers, at its own precision."""
    array = jnp.asarray(as_numbers(value, name))
    return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)


def on_current_mesh(traced: Any) -> Any:
    """With that mesh in its type, if its axes are explicit.

    Under `vmap`, neither a cast nor `reshard` can send a sharded batch of cotangents back to a
    value without a mesh, but a product can.
    """
    kind = jax.typeof(traced)
    if (
        kind.sharding.mesh.empty
        and jax.sharding.get_abstract_mesh().explicit_axes
        and jnp.issubdtype(kind.dtype, jnp.inexact)
    ):
        return traced * jax.sharding.reshard(jnp.ones_like(traced, shape=()), PartitionSpec())
    return traced


def as_reals(value: Any, name: str) -> Any:
    """A parameter as real floats. A concrete one stays concrete, so that it can be checked."""
    array = as_numbers(value, name)
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must be real.")
    # One type for floats, integers and arrays alike, so that they share a compiled program.
    if isinstance(array, jax.Array):
        if array.dtype == float_dtype(float) and not array.weak_type:
            return array
        if is_traced(array):
            return on_current_mesh(array).astype(float_dtype(float))
    return np.array(array, float)


def nonnegative(value: Any, name: str, *, finite: bool = True) -> Flag:
    xp, array = inspectable(value)
    if finite:
        return require((array >= 0) & xp.isfinite(array), f"{name} must be finite and at least 0.")
    return require(array >= 0, f"{name} must be at least 0, and not NaN.")
