"""What a fit of a structural SVM takes and gives."""

from typing import ClassVar, NamedTuple

import jax
from jax import Array
from jax.typing import ArrayLike

from jaxprox._base import Flag, Struct
from jaxprox.models.structured._graph import FactorGraph

Shapes = tuple[tuple[int, ...], ...]  # of the weights


class Layout(Struct):
    """How the outputs of all samples make one graph with pairwise factors.

    Attributes:
        truth: The true state of each variable.
        kernel: The engine's fit of such outputs.
    """

    truth: Array
    kernel: ClassVar[str]

    def for_engine(self) -> dict[str, Array]:
        """Its arguments of the operation `kernel`."""
        raise NotImplementedError

    def graph(self, scores: Array, pairwise: Array) -> FactorGraph:
        """The energies, which are minus the scores."""
        raise NotImplementedError

    def by_row(self, x: Array) -> Array:
        """The beliefs that go with the scores."""
        raise NotImplementedError

    def by_weight(self, tables: Array) -> Array:
        """The entries of the tables that go with the pairwise weights."""
        raise NotImplementedError

    def independent(self, x: Array) -> Array:
        """The expected counts of the entries that have weights, if variables were independent."""
        raise NotImplementedError


class Settings(Struct):
    C: Array
    tol: Array
    max_steps: ArrayLike
    valid: Flag


class Weights(NamedTuple):
    linear: Array  # the last row is the intercept
    pairwise: Array


class Fit(NamedTuple):
    weights: Weights
    value: Array
    gap: Array
    status: Array
    converged: Array
    num_steps: Array

    def fields(self) -> dict[str, Array]:
        """Those of a `StructuralSVM`."""
        weights, intercept = _split(self.weights.linear)
        return self._asdict() | {"weights": weights, "intercept": intercept}


@jax.jit
def _split(linear: Array) -> tuple[Array, Array]:
    return linear[:-1], linear[-1]
