"""Constraints on all entries of `x` together, or on each slice along an axis.

Their value is 0 inside and `inf` outside.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxprox import prox
from jaxprox._base import Flag, PyTree, as_reals, nonnegative, static
from jaxprox.penalties._base import Penalty, total
from jaxprox.penalties._parameters import as_one_array, float_tree, one_number, scalar
from jaxprox.prox import Along, Partition, slices


class _BoundedSet(Penalty):
    _: KW_ONLY
    axis: int | tuple[int, ...] | None = static(default=None)
    _summand = "set"
    _name: ClassVar[str]  # of its projection, in `jaxprox.prox` and in the engine
    _size_name: ClassVar[str]

    def __post_init__(self) -> None:
        self._set(**{self._size_name: as_reals(self._size, self._size_name)})
        if self.axis is not None and (axes := Along.of(self.axis).axes):
            self._set(axis=axes if len(axes) > 1 else axes[0])
        self._valid()

    def __call__(self, x: PyTree) -> Array:
        def indicator(array: Array, partition: Partition, size: Array) -> Array:
            """Zero up to the rounding error of a projection."""
            length = array.size / max(partition.size, 1)
            rounding = (16 + 2 * length**0.5) * jnp.finfo(size.dtype).eps * size
            inside = self._excess(array, partition, size) <= rounding
            return jnp.where(inside, jnp.zeros_like(size), jnp.inf)

        return self._summed(indicator, x)

    def prox(self, x: PyTree, step: ArrayLike = 1.0) -> PyTree:
        size = scalar(self._size, x := float_tree(x), self._size_name)
        if self.axis is not None:
            return jax.tree.map(lambda a: getattr(prox, self._name)(a, size, axis=self.axis), x)
        array, restore = as_one_array(x)
        return restore(getattr(prox, self._name)(array, size))

    @property
    def _size(self) -> Any:
        return getattr(self, self._size_name)

    def _excess(self, x: Array, partition: Partition, size: Array) -> Array:
        raise NotImplementedError

    def _support(self, v: Array, partition: Partition) -> Array:
        """The support function of each slice's set, at a size of 1."""
        raise NotImplementedError

    def _summed(self, function: Callable[[Array, Partition, Array], Array], x: PyTree) -> Array:
        arrays = [as_one_array(x)[0]] if self.axis is None else jax.tree.leaves(float_tree(x))
        sizes = [scalar(self._size, array, self._size_name) for array in arrays]
        return total(
            [function(a, slices(a, self.axis), s) for a, s in zip(arrays, sizes, strict=True)]
        )

    def _is_coercive(self) -> bool:
        return True

    def _dual_scale(self, v: PyTree) -> Array:
        return scalar(1.0, v)

    def _conjugate(self, v: PyTree) -> Array:
        return self._summed(
            lambda array, partition, size: size * self._support(array, partition), v
        )

    def _polytope(self) -> tuple[ArrayLike, bool] | None:
        is_one = self.axis is None and self._name != "l2_ball"
        return (self._size, self._name == "l1_ball") if is_one else None

    @property
    def _is_by_leaf(self) -> bool:
        return self.axis is not None

    def _coupled(self, x: PyTree) -> Partition:
        return slices(as_one_array(x)[0], self.axis)

    @property
    def _engine_name(self) -> str | None:  # type: ignore[override]
        return self._name if self.axis is None else None

    def _engine_parameters(self, x: Array) -> dict[str, Any]:
        return {"strength": 1.0, "group_weights": one_number(self._size, self._size_name)}

    def _valid(self) -> Flag:
        return nonnegative(self._size, self._size_name)


class Simplex(_BoundedSet):
    """The constraint `x ≥ 0, Σ x = total`.

    With `axis`, the sum runs along that axis or those axes of each leaf.

    >>> Simplex().prox([1.0, 0.5, -1.0]).tolist()
    [0.75, 0.25, 0.0]

    Reference: Condat, "Fast Projection onto the Simplex and the l1 Ball".
    """

    total: ArrayLike = 1.0
    _name, _size_name = "simplex", "total"

    def _excess(self, x: Array, partition: Partition, size: Array) -> Array:
        return jnp.where(partition.max(-x) > 0, jnp.inf, jnp.abs(partition.sum(x) - size))

    def _support(self, v: Array, partition: Partition) -> Array:
        return partition.max(v)


class L1Ball(_BoundedSet):
    """The constraint `Σ |x_j| ≤ radius`. `axis` is as in `Simplex`.

    >>> L1Ball(1.0).prox([1.0, -0.5, 0.1]).tolist()
    [0.75, -0.25, 0.0]

    Reference: Condat, "Fast Projection onto the Simplex and the l1 Ball".
    """

    radius: ArrayLike = 1.0
    _name, _size_name = "l1_ball", "radius"

    def _excess(self, x: Array, partition: Partition, size: Array) -> Array:
        return partition.sum(jnp.abs(x)) - size

    def _support(self, v: Array, partition: Partition) -> Array:
        return partition.max(jnp.abs(v))


class L2Ball(_BoundedSet):
    """The constraint `‖x‖₂ ≤ radius`. `axis` is as in `Simplex`.

    >>> L2Ball(5.0).prox([6.0, 8.0]).tolist()
    [3.0, 4.0]

    Reference: Parikh and Boyd, "Proximal Algorithms".
    """

    radius: ArrayLike = 1.0
    _name, _size_name = "l2_ball", "radius"

    def _excess(self, x: Array, partition: Partition, size: Array) -> Array:
        return partition.norms(x) - size

    def _support(self, v: Array, partition: Partition) -> Array:
        return partition.norms(v)
