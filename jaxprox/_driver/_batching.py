"""What `vmap` does to a solve that is written in JAX. The engine has its own batches."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from jaxprox._base import PyTree, deferred, lockstep, over_members, read

Function = Callable[..., Any]

# A member's work space is up to a few dozen arrays the size of its largest. On each device, a block
# aims at `_ENTRIES_PER_BLOCK` of such an array, and takes up to `_MAX_ENTRIES` to have `_MIN_BLOCK`
# members.
_ENTRIES_PER_BLOCK, _MAX_ENTRIES, _MIN_BLOCK, _MAX_BLOCK = 2**22, 2**25, 8, 256


class Lockstep(NamedTuple):
    """Says that a solve can run in lockstep, in which a step reads shared data once for a block.

    Attributes:
        fewest_on_cpu: The number of members from which that is faster on a CPU too.
        entries: The size of the largest array that a member makes for itself.
        inner: How many members of an inner `vmap` each one stands for.
    """

    fewest_on_cpu: float = math.inf
    entries: int = 0
    inner: int = 1


def batchable(solve: Function, together: Lockstep | None = None) -> Function:
    """`solve`, whose members under `vmap` run one after another unless a wider way pays."""
    wrapped = custom_vmap(solve)

    @wrapped.def_vmap
    def rule(size: int, batched: Any, *args: PyTree) -> tuple[Any, Any]:
        batch = _Batch(size, tuple(batched))

        def in_turn(*args: PyTree) -> Any:
            numbers = jnp.arange(size, dtype=jnp.int32)
            return lax.map(lambda k: wrapped(*batch.map(lambda a: read(a, k), args)), numbers)

        wide, always = in_turn, lockstep.value or _is_on_a_mesh(args)
        if not batch.has_common_data(args):
            wide = over_members(solve, batched)
            if together is not None and batch.outgrows_its_data(together, args):
                wide = batch.in_blocks(solve, together, args)
        elif together is not None and size > 0:
            wide = batch.in_blocks(solve, together, args)
            always |= size * together.inner >= together.fewest_on_cpu
        if always or wide is in_turn:
            results = wide(*args)
        else:
            results = lax.platform_dependent(*args, cpu=in_turn, default=deferred(wide, in_turn))
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


class _Batch(NamedTuple):
    """A leaf of the arguments has a first axis of `size` members where `batched` is True."""

    size: int
    batched: tuple[PyTree, ...]

    def map(self, function: Function, args: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
        return jax.tree.map(lambda own, a: function(a) if own else a, self.batched, args)

    def shapes(self, args: tuple[PyTree, ...]) -> list[tuple[bool, tuple[int, ...]]]:
        pairs = zip(jax.tree.leaves(self.batched), jax.tree.leaves(args), strict=True)
        return [(own, jnp.shape(a)[own:]) for own, a in pairs]

    def has_common_data(self, args: tuple[PyTree, ...]) -> bool:
        """Whether the members have more in common than each has of its own."""
        return sum(math.prod(shape) * (-1 if own else 1) for own, shape in self.shapes(args)) > 0

    def outgrows_its_data(self, together: Lockstep, args: tuple[PyTree, ...]) -> bool:
        """Whether all members at once would need much room, and more than their own data has."""
        data = sum(math.prod(shape) for own, shape in self.shapes(args) if own)
        return together.entries > data and self.size * together.entries > _MAX_ENTRIES

    def widest_block(self, together: Lockstep, args: tuple[PyTree, ...]) -> int:
        vectors = sum(math.prod(s) if own else sum(s) for own, s in self.shapes(args))
        entries = math.ceil(max(vectors, together.entries, 1) / _num_devices(args))
        most = max(_ENTRIES_PER_BLOCK // entries, min(_MAX_ENTRIES // entries, _MIN_BLOCK))
        return max(min(most, _MAX_BLOCK) // together.inner, 1)

    def in_blocks(self, solve: Function, together: Lockstep, args: tuple[PyTree, ...]) -> Function:
        blocks = math.ceil(self.size / self.widest_block(together, args))
        width = math.ceil(self.size / blocks)

        def at_once(*args: PyTree) -> Any:
            with lockstep(True):
                return over_members(solve, self.batched)(*args)

        block = batchable(at_once, together._replace(inner=together.inner * width))
        if blocks == 1:
            return block

        # A block takes every `blocks`-th member, so that each device of a mesh has a share of it.
        def dealt(a: Any) -> Any:
            padding = [(0, width * blocks - self.size)] + [(0, 0)] * (a.ndim - 1)
            return jnp.pad(a, padding, "edge").reshape(width, blocks, *a.shape[1:])

        def gathered(a: Any) -> Any:
            return a.swapaxes(0, 1).reshape(width * blocks, *a.shape[2:])[: self.size]

        def one_by_one(*args: PyTree) -> Any:
            args, numbers = self.map(dealt, args), jnp.arange(blocks, dtype=jnp.int32)
            found = lax.map(lambda k: block(*self.map(lambda a: a[:, k], args)), numbers)
            return jax.tree.map(gathered, found)

        return one_by_one


def _is_on_a_mesh(args: tuple[PyTree, ...]) -> bool:
    """There the compiler spreads wide operations over the devices, which it cannot do to a loop."""
    return _num_devices(args) > 1


def _num_devices(args: tuple[PyTree, ...]) -> int:
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(args))
    counts = (math.prod(m.shape[a] for a in m.auto_axes + m.explicit_axes) for m in meshes)
    return max(counts, default=1)
