"""Parameters that come with names: a pandas Series or data frame, or a dict."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxprox._base import PyTree, Struct, is_traced, static


class Named(Struct):
    """`values` in the order of `names`, until they are matched to the columns of a data frame.

    Attributes:
        of_pytree: Whether the names were the keys of a dict, which may also mirror a pytree `x`.
    """

    values: Any
    names: tuple[Any, ...] = static()
    of_pytree: bool = static(default=False)


def is_named(node: Any) -> bool:
    return isinstance(node, Named)


def index_of(values: Any) -> tuple[Any, ...] | None:
    """The index of a pandas Series or data frame."""
    return tuple(values.index.tolist()) if hasattr(values, "iloc") else None


def keeping_names(tree: PyTree) -> PyTree:
    """The pytree with `Named` in place of each Series or data frame."""

    def kept(leaf: Any) -> Any:
        return leaf if (names := index_of(leaf)) is None else Named(np.asarray(leaf), names)

    return jax.tree.map(kept, tree)


def by_position(tree: PyTree, argument: str) -> PyTree:
    """The pytree without `Named`. Names that were never matched are an error."""

    def plain(node: Any) -> Any:
        if is_named(node):
            order_of(node.names, None, argument)
        return node.values if is_named(node) else node

    return jax.tree.map(plain, tree, is_leaf=is_named)


def by_name(values: Any, names: Sequence[Any] | None, argument: str, kind: str = "column") -> Any:
    """A Series, data frame or dict as an array in the order of `names`; anything else as it is."""
    if isinstance(values, Mapping):
        entries = list(values.values())
        order = order_of(tuple(values), names, argument, kind)
        return (jnp if is_traced(entries) else np).asarray([entries[k] for k in order])
    if (own := index_of(values)) is not None:
        values = Named(np.asarray(values), own)
    if not is_named(values):
        return values
    return values.values[order_of(values.names, names, argument, kind)]


def order_of(
    own: tuple[Any, ...], names: Sequence[Any] | None, argument: str, kind: str = "column"
) -> np.ndarray:
    """Where each of `names` is in `own`. pandas' default index, 0, 1, …, may stand for no names."""
    names = None if names is None else tuple(names)
    if own == names or (own == tuple(range(len(own))) and set(own) != set(names or ())):
        return np.arange(len(own))
    if names is None:
        remedy = "X as a data frame to minimize, path or cross_validate, or " * (kind == "column")
        raise ValueError(
            f"{argument} has names, such as {own[0]!r}, but there are no {kind} names to match "
            f"them with. Pass {remedy}{argument} as a plain array in the right order."
        )
    places, wanted = {name: k for k, name in enumerate(own)}, set(names)
    for fault, culprits in (
        (f"names {{!r}}, which is no {kind}", [name for name in own if name not in wanted]),
        (f"has no entry for the {kind} {{!r}}", [name for name in names if name not in places]),
        ("cannot be matched, since {!r} occurs twice", _repeated(own) + _repeated(names)),
    ):
        if culprits:
            raise ValueError(
                f"{argument} {fault.format(culprits[0])}. Give one entry for each {kind}'s name."
            )
    return np.array([places[name] for name in names], int)


def _repeated(names: Sequence[Any]) -> list[Any]:
    return [name for name, count in Counter(names).items() if count > 1]
