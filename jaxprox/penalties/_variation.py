"""Total variation."""

from dataclasses import KW_ONLY
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxprox import prox
from jaxprox._base import Flag, PyTree, as_reals, check_choice, nonnegative, static
from jaxprox.penalties._base import Norm, total
from jaxprox.penalties._names import by_name
from jaxprox.penalties._parameters import (
    as_one_array,
    float_tree,
    largest_ratio,
    one_number,
    scalar,
    times,
    valid_weights,
)
from jaxprox.penalties._split import Split, Term, no_prox
from jaxprox.prox import (
    of_one_rank,
    per_pair,
    safe_sqrt,
    scaled,
    shrink_factor,
    squared_modulus,
    weighted,
)


class TotalVariation(Norm):
    """`strength · Σ_k w_k |x[k + 1] − x[k]|`, which favours piecewise constant `x`.

    Along one axis of a real `x` it has an exact prox. Otherwise `PrimalDual` solves with it. A
    constant costs nothing, so solves end by an estimate and not by the gap.

    Args:
        weights: Along one axis, one per pair of neighbours. Along several, one per entry of `x`,
            for the differences to its next neighbours. 0 allows a free jump and `inf` forbids one.
        axes: Those along which neighbours lie: `(0, 1)` for an image. Any other axis, such as the
            columns of a matrix or the colours of an image, holds signals of their own.
        isotropic: Take the Euclidean norm of an entry's differences along the axes, in place of
            their sum, so that edges cost about the same in every direction.

    >>> float(TotalVariation(0.5)([1.0, 1.0, 4.0, 3.0]))
    2.0
    >>> float(TotalVariation(1.0, axes=(0, 1), isotropic=True)([[0.0, 3.0], [4.0, 4.0]]))
    6.0

    References: Tibshirani, Saunders, Rosset, Zhu and Knight, "Sparsity and Smoothness via the
    Fused Lasso"; Rudin, Osher and Fatemi, "Nonlinear Total Variation Based Noise Removal
    Algorithms".
    """

    strength: ArrayLike
    weights: Any = None
    _: KW_ONLY
    axes: tuple[int, ...] = static(default=(0,))
    isotropic: bool = static(default=False)
    _ties_entries = True

    def __post_init__(self) -> None:
        axes = np.atleast_1d(self.axes)
        if axes.ndim != 1 or axes.dtype.kind not in "iu":
            raise TypeError(f"axes must hold one integer or more, not {self.axes!r}.")
        check_choice("isotropic", self.isotropic, True, False)
        self._set(strength=as_reals(self.strength, "strength"), axes=tuple(axes.tolist()))
        if self.weights is not None:
            self._set(weights=as_reals(by_name(self.weights, None, "weights", "pair"), "weights"))
        self._valid()

    def __call__(self, x: PyTree) -> Array:
        if not self._is_chain(x := float_tree(x)):
            return Split(None, (self._term(x),)).value(x)
        array = self._signals(x)
        return times(*of_one_rank(self._strengths(array), jnp.abs(jnp.diff(array, axis=0)).T)).sum()

    def prox(self, x: PyTree, step: ArrayLike = 1.0) -> PyTree:
        array = self._signals(x)
        t = weighted(scalar(step, array, "step"), self._strengths(array))
        return as_one_array(x)[1](jnp.moveaxis(prox.total_variation(array, t), 0, self.axes[0]))

    def dual_norm(self, v: PyTree) -> Array:
        array = self._signals(v)
        partial_sums, strengths = jnp.abs(array.cumsum(axis=0)).T, self._strengths(array)
        return largest_ratio(*of_one_rank(partial_sums, jnp.pad(strengths, (0, 1))))

    def _lambda_max(self, v: PyTree) -> Array:
        array = self._signals(v)
        strengths = self._strengths(array)
        tied = strengths > 0
        free = prox.total_variation(array, jnp.where(tied, jnp.inf, 0))
        partial_sums = jnp.abs((array - free).cumsum(axis=0))[:-1].T
        return largest_ratio(*of_one_rank(jnp.where(tied, partial_sums, 0), strengths))

    @property
    def _engine_name(self) -> str | None:  # type: ignore[override]
        return "total_variation" if self.axes == (0,) else None

    @property
    def _summand(self) -> str | None:  # type: ignore[override]
        return "chain" if len(self.axes) == 1 else None

    def _engine_parameters(self, x: Array) -> dict[str, Any]:
        if self.weights is not None:
            per_pair(self.weights, x, "weights")
        return {"strength": one_number(self.strength), "group_weights": self.weights}

    def _split(self, x: PyTree) -> Split:
        return Split(self) if self._is_chain(x) else Split(None, (self._term(x),))

    def _valid(self) -> Flag:
        return nonnegative(self.strength, "strength") & valid_weights(self.weights)

    def _is_chain(self, x: PyTree) -> bool:
        return len(self.axes) == 1 and not any(map(jnp.iscomplexobj, jax.tree.leaves(x)))

    def _signals(self, x: PyTree) -> Array:
        """`x` as one array, whose neighbours lie along the first axis."""
        if not self._is_chain(array := as_one_array(x)[0]):
            raise no_prox(self)
        return jnp.moveaxis(array, self._axes_of(array.shape)[0], 0)

    def _axes_of(self, shape: tuple[int, ...]) -> list[int]:
        axes = [axis % len(shape) for axis in self.axes if -len(shape) <= axis < len(shape)]
        if len(set(axes)) != len(self.axes):
            raise ValueError(f"axes={self.axes} must name different axes of x, of shape {shape}.")
        return axes

    def _strengths(self, x: Array) -> Array:
        strength = scalar(self.strength, x)
        weights = jnp.asarray(1.0 if self.weights is None else self.weights, strength.dtype)
        return weighted(strength, per_pair(weights, x, "weights"))

    def _term(self, x: PyTree) -> Term:
        shape, weights = jax.eval_shape(lambda x: as_one_array(x)[0], x).shape, self.weights
        axes = self._axes_of(shape)
        if weights is not None and weights.ndim:
            if len(axes) == 1 and weights.shape == (shape[axes[0]] - 1,):
                others = [axis for axis in range(len(shape)) if axis != axes[0]]
                weights = jnp.expand_dims(jnp.pad(weights, (0, 1)), others)
            elif weights.shape != shape:
                raise ValueError(f"weights has shape {weights.shape} but x has shape {shape}.")

        def differences(x: PyTree) -> tuple[Array, ...]:
            array = as_one_array(x)[0]
            return tuple(_forward_difference(array, axis) for axis in axes)

        return Term(_Jumps(self.strength, weights, self.isotropic), differences, 4.0 * len(axes))


def _forward_difference(x: Array, axis: int) -> Array:
    """It is zero at the far edge."""
    padding = [(0, int(k == axis), 0) for k in range(x.ndim)]
    return lax.pad(jnp.diff(x, axis=axis), jnp.zeros((), x.dtype), padding)


class _Jumps(Norm):
    """The norm of a tuple of differences, one array for each axis."""

    strength: ArrayLike
    weights: Any
    isotropic: bool = static()

    def __call__(self, z: PyTree) -> Array:
        return total([times(self._strengths(size), size) for size in self._sizes(z)])

    def prox(self, z: PyTree, step: ArrayLike = 1.0) -> PyTree:
        sizes = self._sizes(z) * (len(z) if self.isotropic else 1)
        t = weighted(scalar(step, z, "step"), self._strengths(sizes[0]))
        return tuple(scaled(a, shrink_factor(size, t)) for a, size in zip(z, sizes, strict=True))

    def _lambda_max(self, v: PyTree) -> Array:
        strengths = self._strengths((sizes := self._sizes(v))[0])
        return largest_ratio(jnp.where(strengths > 0, jnp.stack(sizes).max(axis=0), 0), strengths)

    def _sizes(self, z: PyTree) -> list[Array]:
        if self.isotropic:
            return [safe_sqrt(sum(map(squared_modulus, z[1:]), squared_modulus(z[0])))]
        return [jnp.abs(a) for a in z]

    def _strengths(self, like: Array) -> Array:
        strength = scalar(self.strength, like)
        return (
            strength
            if self.weights is None
            else weighted(strength, self.weights.astype(like.dtype))
        )
