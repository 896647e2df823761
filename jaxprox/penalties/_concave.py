"""Penalties that level off, so that large coefficients are not shrunk."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxprox._base import Flag, PyTree, as_reals, nonnegative
from jaxprox._engine import Terms
from jaxprox.penalties._base import Penalty, total
from jaxprox.penalties._elementwise import L1, join_forms
from jaxprox.penalties._names import by_name
from jaxprox.penalties._parameters import (
    entry_strengths,
    float_tree,
    one_number,
    one_or_all,
    real_tree,
    scalar,
    valid_weights,
)
from jaxprox.penalties._separable import Separable
from jaxprox.prox import MCP_KNEE, SCAD_KNEE, Folded, valid_gamma


class _FoldedConcave(Penalty):
    strength: ArrayLike
    gamma: ArrayLike
    weights: PyTree = None
    _knee: ClassVar[int]
    _suits_engine: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._set(strength=as_reals(self.strength, "strength"), gamma=as_reals(self.gamma, "gamma"))
        self._set(weights=real_tree(self.weights, "weights"))
        self._valid()

    def __call__(self, x: PyTree) -> Array:
        return total(self._map(lambda folded, leaf: folded.value(jnp.abs(leaf)), x))

    def prox(self, x: PyTree, step: ArrayLike = 1.0) -> PyTree:
        return self._map(lambda folded, leaf: folded.prox(leaf, scalar(step, leaf, "step")), x)

    def _separable(self, x: PyTree) -> Separable:
        """The tangent at `|x|`, a weighted l1 norm: a step that lowers it lowers the penalty."""
        return join_forms(self._map(lambda h, a: Separable.of(a, l1=h.slope(jnp.abs(a))), x))

    def _for_engine(self, x: Array) -> Terms:
        return Terms(
            one_number(self.strength),
            weights=one_or_all(self.weights, x, "weights"),
            gamma=one_number(self.gamma, "gamma"),
            kind="mcp" if self._knee == MCP_KNEE else "scad",
        )

    def _concavity(self) -> Array:
        return 1 / (jnp.asarray(self.gamma) - self._knee)

    def _vanishing_step(self, v: PyTree) -> Array:
        return L1(self.strength, self.weights)._vanishing_step(v)

    def _for_columns(self, names: tuple[Any, ...]) -> Self:
        return self._replace(weights=by_name(self.weights, names, "weights"))

    def _valid(self) -> Flag:
        valid = nonnegative(self.strength, "strength") & valid_gamma(self.gamma, self._knee)
        return valid & valid_weights(self.weights)

    def _map(self, function: Callable[[Folded, Array], Any], x: PyTree) -> PyTree:
        def apply(leaf: Array, t: Array) -> Any:
            if jnp.iscomplexobj(leaf):
                raise TypeError(f"{type(self).__name__} needs a real x.")
            return function(Folded(t, scalar(self.gamma, leaf, "gamma"), self._knee), leaf)

        x = float_tree(x)
        return jax.tree.map(apply, x, entry_strengths(scalar(self.strength, x), self.weights, x))


class MCP(_FoldedConcave):
    """The minimax concave penalty, `Σ_j ∫₀^|x_j| max(t_j − u / gamma, 0) du`.

    It is not convex, so a solve finds a stationary point, which depends on the start and the
    solver. A `path` tends to find good ones. `gamma` is meant for standardised features.

    Args:
        gamma: Greater than 1. Entries beyond `gamma · t_j` are not shrunk.
        weights: As in `L1`, with `t_j = strength · w_j`.

    >>> float(MCP(1.0, 2.0)([1.0, 50.0]))
    1.75

    Reference: Zhang, "Nearly Unbiased Variable Selection under Minimax Concave Penalty".
    """

    gamma: ArrayLike = 3.0
    _knee: ClassVar[int] = MCP_KNEE


class SCAD(_FoldedConcave):
    """`Σ_j ∫₀^|x_j| clip((gamma · t_j − u) / (gamma − 1), 0, t_j) du`, for `gamma > 2`.

    It is not convex, so a solve finds a stationary point. The arguments are those of `MCP`.

    >>> float(SCAD(1.0, 3.0)([0.5, 50.0]))
    2.5

    Reference: Fan and Li, "Variable Selection via Nonconcave Penalized Likelihood and its Oracle
    Properties".
    """

    gamma: ArrayLike = 3.7
    _knee: ClassVar[int] = SCAD_KNEE
