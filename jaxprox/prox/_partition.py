"""A partition of an array's entries into groups, and reductions over them."""

import math
from functools import partial
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._base import Struct, as_numbers, is_traced, static
from jaxprox.prox._common import coarse_unit, in_units, safe_sqrt, squared_modulus, widened
from jaxprox.prox._segments import SHORT, segment_sum


class Along(Struct):
    """The groups that run along some axes, one for each index of the others."""

    axes: tuple[int, ...] = static()

    @staticmethod
    def of(axis: Any) -> "Along":
        axes = np.atleast_1d(axis)
        if axes.ndim != 1 or axes.dtype.kind not in "iu":
            raise TypeError(f"axis must be an integer or a tuple of integers, not {axis!r}.")
        return Along(tuple(axes.tolist()))


class Partition(Struct):
    """Groups numbered from zero. `labels` covers the leading axes; None makes each row a group.

    `size` is the number of groups, or a bound on it if the labels were traced. `short` says that
    every group is known to have at most `SHORT` labels.

    Groups run along the `axes` too, which a reduction takes first, so that it needs no other
    device's entries. Without labels they run along no others, and `others` has those lengths.
    """

    labels: Array | None
    size: int = static()
    size_is_exact: bool = static(default=True)
    short: bool = static(default=False)
    axes: tuple[int, ...] = static(default=())
    others: tuple[int, ...] | None = static(default=None)

    @staticmethod
    def from_labels(groups: Any) -> "Partition":
        """Number the groups in increasing order of their labels."""
        labels = as_labels(groups)
        if is_traced(labels):
            ranks = jnp.unique(labels.ravel(), return_inverse=True, size=labels.size)[1]
            return Partition(ranks.reshape(labels.shape).astype(jnp.int32), labels.size, False)
        _, numbers, counts = np.unique(np.asarray(labels), return_inverse=True, return_counts=True)
        numbered: Any = numbers.reshape(labels.shape).astype(np.int32)
        constant = (k for k in range(labels.ndim) if not np.diff(numbered, axis=k).any())
        axes = tuple(constant) if labels.ndim > 1 and labels.size else ()
        return Partition(
            numbered, counts.size, short=bool(counts.max(initial=0) <= SHORT), axes=axes
        )

    @staticmethod
    def of(x: Array, groups: Any) -> "Partition":
        """The partition of `x` that a `groups` argument stands for."""
        if isinstance(groups, Along):
            axes = sorted({axis % x.ndim for axis in groups.axes if -x.ndim <= axis < x.ndim})
            if len(axes) != len(groups.axes):
                raise ValueError(f"axis={groups.axes} must name different axes of shape {x.shape}.")
            others = tuple(n for k, n in enumerate(x.shape) if k not in axes)
            return Partition(None, math.prod(others), axes=tuple(axes), others=others)
        if x.ndim == 0:
            raise ValueError("x must have at least one dimension to be split into groups.")
        if groups is None:
            return Partition(None, len(x))
        partition = groups if isinstance(groups, Partition) else Partition.from_labels(groups)
        if partition.labels is not None and partition.labels.shape not in (x.shape, x.shape[:1]):
            raise ValueError(
                f"groups has shape {partition.labels.shape} but x has shape {x.shape}. "
                "Give one label per coordinate, or one per row."
            )
        return partition

    @property
    def shape(self) -> tuple[int, ...]:
        """That of an array with a value for each group."""
        return (self.size,) if self.others is None else self.others

    def numbers(self, x: Array) -> Array:
        """Each entry's group, in a shape that broadcasts against `x`."""
        return self.spread(jnp.arange(self.size, dtype=jnp.int32).reshape(self.shape), x)

    def per_group(self, values: Array, name: str) -> Array:
        """A number, or one value per group, as an array of `shape`."""
        if values.ndim == 0 or values.shape == self.shape:
            return jnp.broadcast_to(values, self.shape)
        if values.ndim == 1 and not self.size_is_exact and values.size < self.size:
            # Traced labels cannot be counted, so too few values show as NaN.
            used = jnp.arange(self.size, dtype=jnp.int32) <= jnp.max(jnp.asarray(self.labels))
            padded = jnp.pad(values, (0, self.size - values.size), constant_values=jnp.nan)
            return jnp.where(used, padded, 0)
        raise ValueError(
            f"{name} has shape {values.shape} but there are {self.size} groups. "
            "Give one value per group, in increasing order of the labels."
        )

    def sum(self, x: Array) -> Array:
        return self._reduce(x, jnp.sum, partial(segment_sum, short=self.short))

    @jax.jit  # hides the infinite start of the reduction from `jax.debug_infs`
    def max(self, x: Array) -> Array:
        """Each group's largest entry; zero for a group without entries."""
        return _largest(self, x)

    @jax.jit
    def norms(self, x: Array) -> Array:
        """Each in a unit of its own, so that a huge group does not make the others vanish."""
        return self.norms_near(self.max(jnp.abs(lax.stop_gradient(x))), x)

    def norms_near(self, sizes: Array, x: Array) -> Array:
        """The norms, where one that is far from its group's size may come out as 0 or `inf`."""
        units = coarse_unit(widened(sizes))
        squares = self.sum(squared_modulus(in_units(widened(x), self.spread(units, x))))
        return (units * safe_sqrt(squares)).astype(jnp.finfo(x.dtype).dtype)

    def spread(self, values: Array, x: Array) -> Array:
        """Each group's value at its entries, in a shape that broadcasts against `x`."""
        if self.labels is not None:
            values = values.at[self._varying_labels()].get(mode="promise_in_bounds")
        return lax.expand_dims(values, self._inner_axes(x))

    def _inner_axes(self, x: Array) -> tuple[int, ...]:
        if self.others is not None:
            return self.axes
        return (*self.axes, *range(1 if self.labels is None else self.labels.ndim, x.ndim))

    def _varying_labels(self) -> Array:
        labels: Any = self.labels
        return labels[tuple(0 if k in self.axes else slice(None) for k in range(labels.ndim))]

    def _reduce(self, x: Array, along_axes: Any, by_label: Any) -> Array:
        if axes := self._inner_axes(x):
            x = along_axes(x, axis=axes)
        if self.labels is None:
            return x
        return by_label(x.ravel(), self._varying_labels().ravel(), self.size)


@jax.custom_jvp
def _largest(partition: Partition, x: Array) -> Array:
    largest = partition._reduce(x, jnp.max, jax.ops.segment_max)
    return jnp.where(jnp.isneginf(largest), 0, largest)


@_largest.defjvp
def _largest_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The mean over ties, as in JAX's own rule, whose sums have no fixed order."""
    (partition, x), largest = primals, _largest(*primals)
    tied = x == partition.spread(largest, x)
    number = jnp.maximum(partition.sum(tied.astype(jnp.int32)), 1).astype(x.dtype)
    return largest, partition.sum(jnp.where(tied, tangents[1], 0)) / number


def as_labels(groups: Any) -> Any:
    """An array of integers or of strings."""
    if is_traced(groups) or isinstance(groups, Array):
        labels = as_numbers(groups, "groups")
    else:
        try:
            labels = np.asarray(groups)
        except ValueError:
            raise TypeError(
                "groups must hold one label per coordinate, not lists of members."
            ) from None
    if labels.dtype.kind in "OUT":  # NumPy would make a string of a missing label
        objects = np.asarray(groups, object)
        if all(isinstance(label, str) for label in objects.flat):
            return objects.astype(str)
        whole = all(isinstance(label, Integral) for label in objects.flat)
        labels = objects.astype(np.int64) if whole else objects
    if labels.dtype.kind not in "biu":
        raise TypeError(
            "groups must hold one integer per coordinate, or one string, with none missing, "
            f"not {labels.dtype}."
        )
    return labels
