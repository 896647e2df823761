"""JAX's control flow, made to work inside `shard_map` too.

There a value's type says over which mesh axes it varies, and a loop's carry or the results of
branches must agree on that. A counter that starts as a constant does not, so these cast it.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import optax
from jax import lax

from jaxprox._base._lockstep import anywhere, lockstep
from jaxprox._base._pytree import PyTree

Carry = TypeVar("Carry")
Axes = frozenset[Any]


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


def while_loop(running: Callable[[Any], Any], body: Callable[[Any], Any], start: Carry) -> Carry:
    def build(cast: Callable[[PyTree], PyTree]) -> Carry:
        return lax.while_loop(lambda at: cast(running(at)), lambda at: cast(body(at)), cast(start))

    return _agreeing(build, start)


def fori_loop(first: Any, stop: Any, body: Callable[[Any, Any], Any], start: Carry) -> Carry:
    def build(cast: Callable[[PyTree], PyTree]) -> Carry:
        low, high = cast((first, stop)) if varying_axes(first, stop) else (first, stop)
        return lax.fori_loop(low, high, lambda k, at: cast(body(k, at)), cast(start))

    return _agreeing(build, first, stop, start)


def scan(body: Callable[[Any, Any], Any], start: Carry, inputs: PyTree) -> tuple[Carry, Any]:
    def build(cast: Callable[[PyTree], PyTree]) -> tuple[Carry, Any]:
        return lax.scan(lambda at, entry: cast(body(at, entry)), cast(start), inputs)

    return _agreeing(build, start, inputs)


def switch(index: Any, branches: Sequence[Callable[[], Any]]) -> Any:
    def build(cast: Callable[[PyTree], PyTree]) -> Any:
        return lax.switch(index, [lambda branch=branch: cast(branch()) for branch in branches])

    return _agreeing(build, index)


def cond(condition: Any, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
    if not lockstep.value:
        return _cond(condition, if_true, if_false)
    # `vmap` would run both branches at every step, each on a copy of the data for every member.
    blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(if_false))
    one = _cond(anywhere(condition), if_true, lambda: blank)
    other = _cond(anywhere(~condition), if_false, lambda: blank)
    return optax.tree.where(condition, one, other)


def _cond(condition: Any, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
    def build(cast: Callable[[PyTree], PyTree]) -> Any:
        return lax.cond(condition, lambda: cast(if_true()), lambda: cast(if_false()))

    return _agreeing(build, condition)
