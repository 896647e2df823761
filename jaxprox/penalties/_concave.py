"""Penalties that level off, so that large coefficients are not shrunk."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxprox._base import Flag, PyTree, as_reals, nonnegative
from jaxprox.penalties._base import Penalty, total
from jaxprox.penalties._elementwise import L1
from jaxprox.penalties._form import Profile, SeparableForm
from jaxprox.penalties._names import by_name
from jaxprox.penalties._parameters import (
    entry_strengths,
    float_tree,
    real_tree,
    scalar,
    valid_weights,
)
from jaxprox.prox import MCP_KNEE, SCAD_KNEE, Folded, valid_gamma


class _FoldedConcave(Penalty):
    strength: ArrayLike
    gamma: ArrayLike
    weights: PyTree = None
    _knee: ClassVar[int]
    _name: ClassVar[str]
    _has_lambda_max, _summand = True, "entries"

    def __post_init__(self) -> None:
        self._set(strength=as_reals(self.strength, "strength"), gamma=as_reals(self.gamma, "gamma"))
        self._set(weights=real_tree(self.weights, "weights"))
        self._valid()

    def __call__(self, x: PyTree) -> Array:
        return total(self._map(lambda folded, leaf: folded.value(jnp.abs(leaf)), x))

    def prox(self, x: PyTree, step: ArrayLike = 1.0) -> PyTree:
        return self._map(lambda folded, leaf: folded.prox(leaf, scalar(step, leaf, "step")), x)

    def _separable_form(self) -> SeparableForm:
        def derivative(t: Array, gamma: Array, size: Array) -> Array:
            return Folded(t, gamma, self._knee).derivative(size)

        profile = Profile(self._name, self.gamma, derivative)
        return SeparableForm(("l1",), self.strength, weights=self.weights, profile=profile)

    def _concavity(self) -> Array:
        return 1 / (jnp.asarray(self.gamma) - self._knee)

    def _lambda_max(self, v: PyTree) -> Array:
        return L1(self.strength, self.weights)._lambda_max(v)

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
    _name, _knee = "mcp", MCP_KNEE


class SCAD(_FoldedConcave):
    """`Σ_j ∫₀^|x_j| clip((gamma · t_j − u) / (gamma − 1), 0, t_j) du`, for `gamma > 2`.

    It is not convex, so a solve finds a stationary point. The arguments are those of `MCP`.

    >>> float(SCAD(1.0, 3.0)([0.5, 50.0]))
    2.5

    Reference: Fan and Li, "Variable Selection via Nonconcave Penalized Likelihood and its Oracle
    Properties".
    """

    gamma: ArrayLike = 3.7
    _name, _knee = "scad", SCAD_KNEE
