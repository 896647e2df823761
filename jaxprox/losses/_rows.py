"""The values that a linear loss has for each row, as users give them."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxprox._base import Flag, as_numbers, as_reals, inspectable, largest_harmless, require_rows

_SAMPLE, _FAR = 64, 16


def as_entries(values: Any, shape: tuple[int, ...]) -> Any:
    """Values of this shape, such as that of an image, as a vector. Any others as they are."""
    return (
        as_numbers(values, "values").reshape(-1)
        if np.shape(values) == shape and values is not None
        else values
    )


def as_weights(sample_weight: Any, n: int) -> Any:
    if sample_weight is None:
        return None
    weights = as_reals(sample_weight, "sample_weight")
    if weights.shape not in ((n,), (n, 1)):
        raise ValueError(f"sample_weight has shape {weights.shape} but X has {n} rows.")
    return weights if weights.ndim == 1 else weights.reshape(n)


def as_offset(offset: Any, shape: tuple[int, ...], dtype: Any) -> Any:
    offset = as_numbers(offset, "offset") if dtype.kind == "c" else as_reals(offset, "offset")
    if offset.shape not in ((), shape, shape[:1], (shape[0], 1)):
        raise ValueError(
            f"offset has shape {offset.shape} but the predictions have shape {shape}. "
            "Give one value per row, or one per prediction."
        )
    xp, offset = inspectable(offset)
    return xp.broadcast_to(offset.reshape(*offset.shape[:1] or [1], *[-1] * len(shape[1:])), shape)


def ignored_rows(weights: Any) -> Any:
    """A mask of the rows of weight zero, or None if there are known to be none."""
    if weights is None:
        return None
    xp, weights = inspectable(weights)
    return None if xp is np and weights.all() else weights == 0


def is_harmless(values: Any, dtype: Any) -> Any:
    xp, values = inspectable(values)
    return values.dtype.kind in "biu" or xp.abs(values) < largest_harmless(dtype)


def with_stand_ins(values: Any, usable: Any, ignored: Any) -> Any:
    """`values` in which a row that counts stands in for each ignored one that is not `usable`.

    The other ignored rows stay, since the derivative in a weight of zero depends on them.
    """
    if ignored is None or _surely(usable):
        return values
    xp = np if all(inspectable(a)[0] is np for a in (values, usable, ignored)) else jnp
    replaced = ignored & ~xp.broadcast_to(usable, values.shape).reshape(len(values), -1).all(axis=1)
    values = xp.asarray(values.astype(np.int8) if values.dtype == bool else values)
    replaced = replaced.reshape(-1, *[1] * (values.ndim - 1))
    first = (xp.arange(len(values)) == xp.argmin(ignored)).reshape(replaced.shape)
    # A sharded array refuses an index, and a mask that is not split as it is.
    if xp is jnp:
        values = values + jnp.zeros_like(replaced, values.dtype)
        first, replaced = (mask & jnp.ones_like(values, bool) for mask in (first, replaced))
    row = xp.where(first, values, xp.zeros_like(values)).sum(axis=0, keepdims=True)
    return xp.where(replaced, row.astype(values.dtype), values)


def require_of_counted(condition: Any, ignored: Any, message: str) -> Flag:
    """`require_rows` for the rows that have weight."""
    spared = ignored is not None and not _surely(condition)
    return require_rows(condition | ignored if spared else condition, message)


def _surely(condition: Any) -> bool:
    xp, condition = inspectable(condition)
    return xp is np and bool(condition.all())


def loses_digits(values: Any, dtype: Any) -> bool:
    """Whether `values` are on the host, and have more digits than `dtype` keeps."""
    return isinstance(values, np.ndarray) and not np.can_cast(values.dtype, dtype)


def origin_of(values: np.ndarray, ignored: Any) -> np.ndarray:
    """For each column, about its median if that is far from zero, and else zero."""
    if isinstance(ignored, np.ndarray) and not ignored.all():
        values = values[~ignored]
    sample = np.sort(values[:: len(values) // _SAMPLE + 1], axis=0)
    low, middle, high = (sample[len(sample) * k // 4] for k in (1, 2, 3))
    with np.errstate(all="ignore"):
        return np.where(np.abs(middle) / _FAR > np.abs(high - low), middle, 0)
