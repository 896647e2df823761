"""Labels of strata, as tables hold them."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxprox._base import inspectable, is_traced


def numbered(strata: Any) -> tuple[Any, Any]:
    """A number for each row's label, or combination of labels; and which rows have theirs."""
    xp = inspectable(strata)[0] if is_traced(strata) or hasattr(strata, "sharding") else np
    # As objects, so that NaN among strings does not become the string "nan".
    table = xp.asarray(strata, None if xp is jnp or hasattr(strata, "__array__") else object)
    if table.ndim not in (1, 2) or table.size == 0:
        return table, True  # the caller names the shapes
    table = table.reshape(len(table), -1)
    if xp is jnp:
        numbers = jnp.unique(table, axis=0, size=len(table), return_inverse=True)[1]
        return numbers.ravel(), (table == table).all(axis=1)
    if table.dtype == object:
        codes: dict[Any, int] = {}
        flat = [np.nan if _is_missing(a) else codes.setdefault(a, len(codes)) for a in table.flat]
        table = np.reshape(flat, table.shape)
    numbers = np.zeros(len(table), np.int64)
    for column in table.T:
        combined = numbers * len(table) + np.unique(column, return_inverse=True)[1]
        numbers = np.unique(combined, return_inverse=True)[1]
    return numbers, (table == table).all(axis=1)


def _is_missing(label: Any) -> bool:
    """None, NaN, NaT, or the NA of pandas, which answers a comparison with itself."""
    return label is None or not isinstance(same := label == label, bool | np.bool_) or not same
