"""Penalties and constraints behind a linear map."""

from collections.abc import Callable
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxprox._base import (
    Flag,
    Layout,
    PyTree,
    array_tree,
    as_numbers,
    full_precision,
    inspectable,
    is_finite,
    is_traced,
    require,
    static,
    with_explicit_arrays,
)
from jaxprox.linalg import Matrix, as_matrix, design_of, is_affine, is_scipy_sparse
from jaxprox.penalties._base import Penalty
from jaxprox.penalties._elementwise import L1, Box
from jaxprox.penalties._on_plane import OnPlane
from jaxprox.penalties._parameters import float_tree
from jaxprox.penalties._per_leaf import as_penalty
from jaxprox.penalties._split import Split
from jaxprox.penalties._variation import TotalVariation

_MANY_ROWS = 256  # of differences, from which their conditioning matters


class Composed(Penalty):
    """`penalty(K x − offset)`. It has no prox in closed form, so `PrimalDual` solves with it.

    Args:
        penalty: Any convex one, or a pytree of such for a `K x` that is a pytree. Paths vary its
            strength.
        K: A matrix, dense or sparse, a `LinearOperator`, or a linear JAX function of the pytree
            `x`. A matrix takes the rows of `x`, or else all its entries in order.
        offset: A number, or an array or pytree like `K x`.

    >>> import jax.numpy as jnp
    >>> from jaxprox.penalties import L1
    >>> kinks = Composed(L1(0.5), lambda x: jnp.diff(x, 2))
    >>> float(kinks([0.0, 1.0, 2.0, 1.0]))
    1.0

    Reference: Tibshirani and Taylor, "The Solution Path of the Generalized Lasso".
    """

    penalty: Penalty
    K: Any
    offset: PyTree
    _domain: Layout | None = static(default=None, repr=False)  # of `x`, once `K` has been traced
    _telescopes: bool = static(default=False, repr=False)

    def __init__(self, penalty: Any, K: Any, offset: PyTree = None) -> None:
        self._set(penalty=as_penalty(penalty), K=_as_map(K), _domain=None)
        self._set(offset=None if offset is None else array_tree(offset, "offset"))
        self._valid()
        if not self._holds_functions and not is_traced(self.K):
            K = design_of(self.K)
            self._note_differences(lambda p: K.on_host() @ p, K.shape[0], np.empty(K.shape[1]))

    def __call__(self, x: PyTree) -> Array:
        return Split.behind(self.penalty, self._affine, x := float_tree(x)).value(x)

    def prox(self, x: PyTree, step: ArrayLike = 1.0) -> PyTree:
        return self._prox_of_split(x, step)

    def _split(self, x: PyTree) -> Split:
        z, l1 = jax.eval_shape(self._affine, x), cast(L1, self.penalty)
        if not (self._telescopes and z.ndim == 1 and z.dtype.kind == "f"):
            return Split.behind(self.penalty, self._affine, x)

        def summed(x: PyTree) -> Array:
            sums = jnp.pad(self._affine(x), (1, 0)).cumsum()
            return sums - sums.mean()

        variation = TotalVariation(1.0)._replace(strength=l1.strength, weights=l1.weights)
        return Split.behind(variation, summed, x)

    def _note_differences(self, product: Callable[[Any], Any], rows: int, like: Any) -> None:
        """`‖z‖₁` is the total variation of the running sums of `z`. If the rows of `K` are
        differences, those sums are a far better conditioned map, and the prox is still exact.

        Reference: Ramdas and Tibshirani, "Fast and Flexible ADMM Algorithms for Trend Filtering".
        """
        l1: Any = self.penalty
        if type(l1) is not L1 or l1.nonnegative or rows < _MANY_ROWS:
            return
        if l1.weights is None or getattr(l1.weights, "shape", None) == (rows,):
            probe = np.random.default_rng(0).normal(size=like.shape).astype(like.dtype)
            with jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
                z = np.asarray(product(probe)) - np.asarray(product(0 * probe))
                self._set(_telescopes=bool(z.cumsum().var() < 4 * z.var()))

    def _affine(self, x: PyTree) -> PyTree:
        z = _applied(self.K, x)
        if self.offset is None:
            return z
        return jax.tree.map(
            lambda b, part: jax.tree.map(lambda a: _less(a, b), part), self.offset, z
        )

    @property
    def _holds_functions(self) -> bool:  # type: ignore[override]
        return not (isinstance(self.K, Matrix) and design_of(self.K).is_held)

    def _exposed(self, x: PyTree) -> Self:
        z = jax.eval_shape(self._affine, x)
        exposed = self._replace(penalty=self.penalty._exposed(z))
        if not self._holds_functions:
            return exposed
        K = with_explicit_arrays(_applied, x, self.K)
        vectors = all(getattr(a, "ndim", None) == 1 for a in (x, z))
        if vectors and self._domain is None and not is_traced(K):
            exposed._note_differences(K, z.size, x)
        return exposed._replace(K=K, _domain=Layout.of(x))

    def _concavity(self) -> Array | None:
        return self.penalty._concavity()

    def _map_strength(self, function: Callable[[Any], Any]) -> Self | None:
        changed = self.penalty._map_strength(function)
        return None if changed is None else self._replace(penalty=changed)

    def _valid(self) -> Flag:
        valid = self.penalty._valid()
        for leaf in jax.tree.leaves(self.offset):
            valid &= require(is_finite(leaf), "offset holds NaN or inf.")
        if self._domain is not None:
            message = (
                "The linear map of a penalty fails the dot-product test. It has to be linear, hold "
                "no NaN or inf, and have its transpose as rmatvec if that is given."
            )
            return valid & require(is_affine(self.K, self._domain), message)
        for leaf in [] if self._holds_functions else jax.tree.leaves(self.K):
            valid &= require(is_finite(leaf), "The matrix of a penalty holds NaN or inf.")
        return valid


class LinearConstraint(Composed):
    """The constraint `lower ≤ A x ≤ upper`. Equal bounds make an equation.

    A solution meets it to the relative tolerance of the solve, and its value is 0 wherever it holds
    to the default tolerance. One row, alone or added to a penalty that has a prox, keeps a prox.

    Args:
        A: As the `K` of `Composed`. A vector is one row.
        lower: A number, or one for each entry of `A x`. If `A x` is complex, the bounds hold for
            its real and imaginary parts apart.
        upper: Likewise.

    >>> LinearConstraint([1.0, 1.0], 0.0, 0.0).prox([3.0, 1.0]).tolist()
    [1.0, -1.0]

    Reference: Gaines, Kim and Zhou, "Algorithms for Fitting the Constrained Lasso".
    """

    def __init__(self, A: Any, lower: PyTree = -np.inf, upper: PyTree = np.inf) -> None:
        if not (callable(A) or isinstance(A, Matrix) or is_scipy_sparse(A) or np.ndim(A) != 1):
            A = as_numbers(A, "A")[None]
        super().__init__(_Bounds.of(lower, upper), A)

    def _split(self, x: PyTree) -> Split:
        alone = self._added_to(None, x)
        return super()._split(x) if alone is None else Split(alone)

    def _added_to(self, other: Penalty | None, x: PyTree) -> Penalty | None:
        rows = jax.tree.leaves(jax.eval_shape(self._affine, x))
        one_row = len(rows) == 1 and rows[0].size == 1 and not jnp.iscomplexobj(rows[0])
        bounds: Any = self.penalty
        return OnPlane(as_penalty(other), self.K, _applied, bounds.real) if one_row else None


class _Bounds(Penalty):
    """A box around the real parts, and one around the imaginary parts if there are any."""

    real: Box
    imaginary: Box

    @staticmethod
    def of(lower: PyTree, upper: PyTree) -> "_Bounds":
        def box(part: Callable[[Any], Any]) -> Box:
            given = {"lower": lower, "upper": upper}
            trees = (None if b is None else array_tree(b, name) for name, b in given.items())
            return Box(*(jax.tree.map(part, tree) for tree in trees))

        def imaginary(bound: Any) -> Any:
            xp, bound = inspectable(bound)
            return xp.where(xp.isinf(bound), bound.real, bound.imag)

        return _Bounds(box(lambda bound: bound.real), box(imaginary))

    def __call__(self, z: PyTree) -> Array:
        return jnp.where(jnp.all(self._gaps(z) == 0), self._gaps(z).max(), jnp.inf)

    def _gaps(self, z: PyTree) -> Array:
        layout = Layout.of(z)
        return layout.flatten(z) - layout.flatten(self.prox(z))

    def prox(self, z: PyTree, step: ArrayLike = 1.0) -> PyTree:
        def joined(leaf: Array, real: Array, imaginary: Array) -> Array:
            return jax.lax.complex(real, imaginary) if jnp.iscomplexobj(leaf) else real

        real, imaginary = jax.tree.map(jnp.real, z), jax.tree.map(jnp.imag, z)
        return jax.tree.map(joined, z, self.real.prox(real), self.imaginary.prox(imaginary))

    def _separable(self, z: PyTree) -> Any:
        return None if any(map(jnp.iscomplexobj, jax.tree.leaves(z))) else self.real._separable(z)

    def _valid(self) -> Flag:
        return self.real._valid() & self.imaginary._valid()


def _as_map(K: Any) -> Matrix | Partial:
    if isinstance(K, Matrix | Partial):
        return K
    return Partial(K) if callable(K) else as_matrix(K)


def _applied(K: Matrix | Partial, x: PyTree) -> PyTree:
    """`K x`, in the precision of `x`."""
    layout = Layout.of(x)
    if isinstance(K, Matrix):
        leaves = jax.tree.leaves(x)
        whole = len(leaves) == 1 and K._takes(leaves[0].shape)
        dtype = np.result_type(*layout.dtypes)
        operand = leaves[0] if whole else jnp.concatenate([a.ravel().astype(dtype) for a in leaves])
        if not K._takes(operand.shape):
            raise ValueError(
                f"The matrix of a penalty has shape {K.shape}, but x has shape "
                f"{jax.tree.map(jnp.shape, x)}. Give it one column per entry of x, or per row."
            )
        z = K @ operand
    else:
        with full_precision():
            z = K(x)
    return jax.tree.map(lambda leaf: _in_precision(leaf, layout.dtype), z)


def _in_precision(array: Any, real: Any) -> Array:
    return jnp.asarray(
        array, np.result_type(real, np.complex64) if jnp.iscomplexobj(array) else real
    )


def _less(z: Array, offset: Any) -> Array:
    if np.ndim(offset) and offset.shape != z.shape:
        raise ValueError(f"offset has shape {offset.shape} but K x has shape {z.shape}.")
    offset = _in_precision(offset, jnp.finfo(z.dtype).dtype)
    dtype = np.result_type(z.dtype, offset.dtype)
    return z.astype(dtype) - offset.astype(dtype)
