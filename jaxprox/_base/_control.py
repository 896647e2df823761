"""JAX's control flow, in the form that the solvers need.

Inside `shard_map`, a value's type says over which mesh axes it varies, and a loop's carry or the
results of branches must agree on that. A counter that starts as a constant does not, so these cast
it. A loop also carries its numbers as a few vectors, since XLA compiles a kernel for each array.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import optax
from jax import lax

from jaxprox._base._derivatives import unrolling
from jaxprox._base._lockstep import anywhere, lockstep
from jaxprox._base._packing import packed
from jaxprox._base._pytree import PyTree

Carry = TypeVar("Carry")
Axes = frozenset[Any]

_MOST_REVERSIBLE_TURNS = 2**12


def varying_axes(*trees: PyTree) -> Axes:
    return frozenset().union(*(jax.typeof(a).mat.varying for a in jax.tree.leaves(trees)))


def vary(tree: PyTree, axes: Axes) -> PyTree:
    """The same values, with types that vary over at least `axes`."""

    def cast(leaf: Any) -> Any:
        return lax.pcast(leaf, tuple(axes - varying_axes(leaf)), to="varying")

    return jax.tree.map(cast, tree) if axes else tree


def vary_alike(tree: PyTree) -> PyTree:
    return vary(tree, varying_axes(tree))


class _Wider(Exception):
    """A traced function's result varies over more axes than was assumed."""


def _agreeing(build: Callable[[Callable[[PyTree], PyTree]], Any], *inputs: PyTree) -> Any:
    """Call `build(cast)`, with wider casts until they cover all that they are given."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return build(lambda tree: tree)
    axes = varying_axes(inputs)

    def cast(tree: PyTree) -> PyTree:
        if not varying_axes(tree) <= axes:
            raise _Wider(varying_axes(tree))
        return vary(tree, axes)

    while True:
        try:
            return build(cast)
        except _Wider as wider:
            axes |= wider.args[0]


def while_loop(
    running: Callable[[Any], Any], body: Callable[[Any], Any], start: Carry, block: int = 1
) -> Carry:
    """A GPU waits for its host at each turn, so cheap turns are taken a `block` at a time."""
    if unrolling.value:
        return _reversible_loop(running, body, start, _MOST_REVERSIBLE_TURNS)
    if block > 1:

        def turn(_: Any, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            going, old = carry
            new = optax.tree.where(going, body(old), old)
            return going & running(new), new

        first = running(start), start
        return while_loop(lambda at: at[0], lambda at: fori_loop(0, block, turn, at), first)[1]
    pack, unpack = packed(start)

    def build(cast: Callable[[PyTree], PyTree]) -> Any:
        return lax.while_loop(
            lambda at: cast(running(unpack(at))),
            lambda at: cast(pack(body(unpack(at)))),
            cast(pack(start)),
        )

    return unpack(_agreeing(build, start))


def _reversible_loop(
    running: Callable[[Any], Any], body: Callable[[Any], Any], start: Carry, limit: int
) -> Carry:
    """`while_loop` in a form that `grad` can go through. It gives NaN if it is cut short."""
    end = checkpointed_loop(running, body, start, limit)

    def spoiled(leaf: Any) -> Any:
        inexact = jnp.issubdtype(leaf.dtype, jnp.inexact)
        return leaf * jnp.where(running(end), jnp.nan, 1).astype(leaf.dtype) if inexact else leaf

    return jax.tree.map(spoiled, end)


def checkpointed_loop(
    running: Callable[[Any], Any], body: Callable[[Any], Any], start: Carry, limit: int
) -> Carry:
    """At most `limit` turns, as runs of about `√limit`. Reverse mode stores `2 √limit` carries.

    Reference: Griewank, "Achieving Logarithmic Growth of Temporal and Spatial Complexity in Reverse
    Automatic Differentiation".
    """

    def repeated(function: Callable[[Any], Any], first: Any) -> Any:
        @partial(jax.checkpoint, prevent_cse=False)
        def turn(old: Any, _: None) -> tuple[Any, None]:
            # On a condition of its own, each member of a batch would take all turns.
            going = running(old)
            new = _switch(
                jnp.int32(anywhere(going)), [lambda: old, lambda: function(_held(going, old))]
            )
            return optax.tree.where(going, new, old), None

        return scan(turn, first, None, math.isqrt(max(limit - 1, 0)) + 1)[0]

    return repeated(partial(repeated, body), start)


def _held(going: Any, carry: Carry) -> Carry:
    """A finished member's turn is thrown away, and must not send back NaN."""
    return optax.tree.where(going, carry, lax.stop_gradient(carry))


def fori_loop(
    first: Any,
    stop: Any,
    body: Callable[[Any, Any], Any],
    start: Carry,
    limit: int = _MOST_REVERSIBLE_TURNS,
) -> Carry:
    """A derivative needs a static `limit` on the number of turns."""
    if unrolling.value and not (isinstance(first, int) and isinstance(stop, int)):

        def advance(at: tuple[Any, Any]) -> tuple[Any, Any]:
            return at[0] + 1, body(*at)

        return _reversible_loop(lambda at: at[0] < stop, advance, (first, start), limit)[1]
    pack, unpack = packed(start)

    def build(cast: Callable[[PyTree], PyTree]) -> Any:
        low, high = cast((first, stop)) if varying_axes(first, stop) else (first, stop)
        return lax.fori_loop(
            low, high, lambda k, at: cast(pack(body(k, unpack(at)))), cast(pack(start))
        )

    return unpack(_agreeing(build, first, stop, start))


def scan(
    body: Callable[[Any, Any], Any], start: Carry, inputs: PyTree, length: int | None = None
) -> tuple[Carry, Any]:
    def build(cast: Callable[[PyTree], PyTree]) -> tuple[Carry, Any]:
        return lax.scan(lambda at, entry: cast(body(at, entry)), cast(start), inputs, length)

    return _agreeing(build, start, inputs)


def switch(index: Any, branches: Sequence[Callable[[], Any]]) -> Any:
    if not lockstep.value:
        return _switch(index, branches)
    # `vmap` would run every branch at every step, each on a copy of the data for every member.
    found = blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(branches[0]))
    for number, branch in enumerate(branches):
        taken = _switch(jnp.int32(anywhere(index == number)), [lambda: blank, branch])
        found = optax.tree.where(index == number, taken, found)
    return found


def cond(condition: Any, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
    return switch(jnp.int32(condition), [if_false, if_true])


def when(condition: Any, update: Callable[[Any], Any], old: Carry) -> Carry:
    """`update(old)` if the condition holds, and else `old`."""
    pack, unpack = packed(old)
    vectors = pack(old)
    return unpack(cond(condition, lambda: pack(update(unpack(vectors))), lambda: vectors))


def _switch(index: Any, branches: Sequence[Callable[[], Any]]) -> Any:
    def build(cast: Callable[[PyTree], PyTree]) -> Any:
        return lax.switch(index, [lambda branch=branch: cast(branch()) for branch in branches])

    return _agreeing(build, index)
