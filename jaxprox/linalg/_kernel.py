"""The XLA workarounds that every fast loop is built from."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.experimental.xla_metadata import set_xla_metadata

from jaxprox._control import fori_loop
from jaxprox._lockstep import lockstep

Function = TypeVar("Function", bound=Callable[..., Any])

_RUN = 32
_WIDE_ON_CPU = False  # lets tests run the forms that an accelerator takes


def kernel(loop: Function) -> Function:
    """Compile a loop with indexed updates whole, and run it once per member under `vmap`.

    XLA otherwise pays a dispatch per operation and, under `vmap`, copies every array each turn.
    The hint is undocumented and changes only speed. The loop takes every traced value as a
    positional argument, and holds no factorisation, sort or scatter, and no reduction of 4096
    floats or more (see `summed`). It has no reverse derivative.
    """

    @jax.jit
    @functools.wraps(loop)
    def using_every_argument(*arrays: Any) -> Any:
        # XLA aborts on a hinted call with an unused parameter, so all of them are returned.
        return lax.optimization_barrier((loop(*arrays), arrays))

    def hinted(*arrays: Any) -> Any:
        # The barrier keeps constants out, which would leave their parameters unused too.
        leaves, structure = jax.tree.flatten(
            using_every_argument(*lax.optimization_barrier(arrays))
        )
        # The tag lands on the call that made the value, so one output is enough.
        leaves[0] = set_xla_metadata(leaves[0], xla_cpu_small_call="true", inlineable="false")
        return jax.tree.unflatten(structure, lax.optimization_barrier(leaves))[0]

    @jax.jit
    @sequential_vmap
    @functools.wraps(loop)
    def compiled(*arrays: Any) -> Any:
        return lax.platform_dependent(*arrays, cpu=hinted, default=loop)

    return cast(Function, compiled)


def read(array: Array, index: Array | int) -> Array:
    """`array[index]` for an index known to be in range, without NumPy's wrap-around."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def write(array: Array, index: Array | int, value: Array) -> Array:
    """`array.at[index].set(value)` for an index known to be in range, without a scatter."""
    value = value.astype(array.dtype)
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


# Reading and writing a block, as `read` and `write` do a row.
cut = functools.partial(lax.dynamic_slice, allow_negative_indices=False)
paste = functools.partial(lax.dynamic_update_slice, allow_negative_indices=False)


def plus(number: Array, flag: Array) -> Array:
    """`number`, and one more where `flag` holds."""
    return number + flag.astype(number.dtype)


def by_rows(factors: Array, array: Array) -> Array:
    """`array` with each of its rows, or entries, times its own factor."""
    return lax.expand_dims(factors, range(1, array.ndim)).astype(array.dtype) * array


def summed(terms: Array) -> Array:
    """The sum along the first axis, in a form that a kernel can hold at any size."""
    width = min(_RUN, 2 ** (len(terms) - 1).bit_length())
    padding = [(0, -len(terms) % width)] + [(0, 0)] * (terms.ndim - 1)
    runs = jnp.pad(terms, padding).reshape(-1, width, *terms.shape[1:])
    total = runs[0]
    if len(runs) > 1:
        total = fori_loop(
            jnp.int32(1), jnp.int32(len(runs)), lambda k, at: at + read(runs, k), total
        )
    while len(total) > 1:
        total = jnp.add(*jnp.split(total, 2))
    return total[0]


def by_platform(*arrays: Any, scalar: Callable[..., Any], wide: Callable[..., Any]) -> Any:
    """Run the form made of scalar loops on a CPU, and that of wide operations elsewhere."""
    if acts_as_accelerator():
        return wide(*arrays)
    return lax.platform_dependent(*arrays, cpu=scalar, default=wide)


def acts_as_accelerator() -> bool:
    """Whether a CPU takes the wide forms too."""
    return _WIDE_ON_CPU or lockstep.value


def on_accelerator() -> bool:
    """For choices too large to trace both ways, as `by_platform` does."""
    return _WIDE_ON_CPU or jax.default_backend() != "cpu"


def matmul(left: Array, right: Array) -> Array:
    """A product at full precision: TF32 and bfloat16 passes stall a Newton method."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def inner(left: Array, right: Array) -> Array:
    """`Σ left · right`, as a reduction, which is exact on every platform and fuses."""
    return jnp.sum(left * right)
