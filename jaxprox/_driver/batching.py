"""What `vmap` does to a solve."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxprox._control import fori_loop
from jaxprox._pytree import PyTree
from jaxprox.linalg._kernel import on_accelerator, read, write
from jaxprox.linalg._select import count, positions


class Batch(NamedTuple):
    """The arguments of `size` calls. A leaf has a leading axis where `batched` is True."""

    size: int
    batched: tuple[PyTree, ...]
    args: tuple[PyTree, ...]

    def member(self, k: Array) -> tuple[PyTree, ...]:
        return jax.tree.map(lambda own, a: read(a, k) if own else a, self.batched, self.args)

    def together(self, function: Callable[..., Any]) -> Any:
        """Every operation on all members at once."""
        leaves, structure = jax.tree.flatten(self.args)
        axes = [0 if own else None for own in jax.tree.leaves(self.batched)]
        return jax.vmap(lambda *flat: function(*jax.tree.unflatten(structure, flat)), axes)(*leaves)

    def in_turn(self, function: Callable[..., Any]) -> Any:
        return lax.map(lambda k: function(*self.member(k)), jnp.arange(self.size, dtype=jnp.int32))

    def shares_its_data(self) -> bool:
        """Whether the members have more in common than each has of its own."""
        pairs = zip(jax.tree.leaves(self.batched), jax.tree.leaves(self.args), strict=True)
        return sum(-a.size / self.size if own else a.size for own, a in pairs) > 0


Shortcut = Callable[[Batch], tuple[Any, Array] | None]


def batchable(solve: Callable[..., Any], shortcut: Shortcut | None = None) -> Callable[..., Any]:
    """`solve`, which `vmap` runs on one member after another.

    In lockstep, every member would take both sides of each branch and the steps of the slowest,
    and each branch would copy the shared data. That pays only on an accelerator, for members with
    data of their own.

    `shortcut` may return all the results by some cheaper means, and which of them to keep.
    """
    wrapped = custom_vmap(solve)

    @wrapped.def_vmap
    def rule(size: int, batched: Any, *args: PyTree) -> tuple[Any, Any]:
        batch = Batch(size, tuple(batched), args)
        if on_accelerator() and not batch.shares_its_data():
            results = batch.together(solve)
        elif shortcut is not None and (attempt := shortcut(batch)) is not None:
            results = _complete(wrapped, batch, *attempt)
        else:
            results = batch.in_turn(wrapped)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


def _complete(solve: Callable[..., Any], batch: Batch, results: Any, kept: Array) -> Any:
    missing = positions(~kept)

    def solve_one(turn: Array, results: Any) -> Any:
        k = read(missing, turn)
        return jax.tree.map(lambda a, b: write(a, k, b), results, solve(*batch.member(k)))

    return fori_loop(jnp.int32(0), count(~kept), solve_one, results)
