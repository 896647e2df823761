"""Results in a few readable lines."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def summary(result: Any, describe: Callable[[], tuple[str, dict[str, str]]]) -> str:
    """A headline and rows from `describe`, or the bare fields if they hold no readable numbers."""
    name, leaves = type(result).__name__, jax.tree.leaves(result)
    if leaves and all(map(_is_readable, leaves)):
        try:
            headline, rows = describe()
        except (ValueError, TypeError):  # `tree.map` may have put anything in the fields
            pass
        else:
            width = max(map(len, rows))
            table = [f"  {label:<{width}}  {text}" for label, text in rows.items()]
            return "\n".join([f"{name}: {headline}", *table])
    return f"{name}({', '.join(f'{key}={value!r}' for key, value in vars(result).items())})"


def _is_readable(leaf: Any) -> bool:
    if isinstance(leaf, jax.core.Tracer):
        return False
    if isinstance(leaf, jax.Array):
        return leaf.is_fully_addressable or leaf.is_fully_replicated
    return isinstance(leaf, np.ndarray | np.generic)


def span(values: Any, spec: str = "") -> str:
    """One number, or the range of several."""
    values = np.asarray(values)
    low, high = (format(extreme.reduce(values, None), spec) for extreme in (np.fmin, np.fmax))
    return low if low == high else f"{low} to {high}"


def non_zeros(x: Any, batch_shape: tuple[int, ...]) -> str:
    parts = [np.asarray(leaf).reshape(*batch_shape, -1) for leaf in jax.tree.leaves(x)]
    counts = sum(np.count_nonzero(part, axis=-1) for part in parts)
    return f"{span(counts)} of {sum(part.shape[-1] for part in parts)}"
