"""The greedy direction method of multipliers, on the LP relaxation of a factor graph."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._base import Struct, cond
from jaxprox.models.structured._block import Block
from jaxprox.models.structured._family import Family
from jaxprox.models.structured._graph import FactorGraph, Factors
from jaxprox.models.structured._oracle import Oracle
from jaxprox.prox import onto_simplices

_SETTLING = 200


class Relaxation(Struct):
    """Beliefs of the variables, `x`, and of the factors, with the multipliers that join them.

    A block's multipliers lag half a step: `block.moved(x, rho)` are the current ones.
    """

    x: Array
    families: tuple[Family, ...]
    degrees: Array
    rho: Array
    steps: Array

    @staticmethod
    def start(graph: FactorGraph, rho: Array, max_active: int) -> "Relaxation":
        x = _corner(graph.unary)
        families = tuple(Family.start(f, x.argmax(1), max_active) for f in graph.factors)
        return Relaxation(x, families, x[:, :1], rho, jnp.int32(0)).grown(graph)

    def grown(self, graph: FactorGraph) -> "Relaxation":
        pairs = zip(self.families, graph.factors, strict=True)
        new = self._replace(families=tuple(family.grown(f, self.x) for family, f in pairs))
        ones = new.by_variable(lambda block: [jnp.ones_like(m[:, :1]) for m in block.marginals], 1)
        return new._replace(degrees=ones)

    def step(self, graph: FactorGraph, oracles: Sequence[Oracle], damping: Array) -> "Relaxation":
        """Update the multipliers, the factors and the variables, each given the others.

        `damping` is the weight of a proximal term on all beliefs.
        """
        advance = partial(
            Block.advanced, x=self.x, rho=self.rho, damping=damping, number=self.steps
        )
        families = tuple(
            family.mapped(partial(advance, factors=factors, oracle=oracle))
            for family, factors, oracle in zip(self.families, graph.factors, oracles, strict=True)
        )
        new = self._replace(families=families, steps=self.steps + 1)
        incoming = new.by_variable(
            lambda b: [m + self.rho * y for m, y in zip(b.multipliers, b.marginals, strict=True)]
        )
        weight = self.rho * self.degrees + damping
        target = incoming + damping * self.x - graph.unary
        x = onto_simplices(target / jnp.where(weight > 0, weight, 1))
        # Without a quadratic term, a variable's problem is linear and its solution a vertex.
        best = cond(weight.all(), lambda: x, lambda: jnp.where(weight > 0, x, _corner(graph.unary)))
        return new._replace(x=best)

    def with_rho(self, rho: Array) -> "Relaxation":
        def rebased(block: Block) -> Block:
            return block._replace(multipliers=block.moved(self.x, self.rho - rho))

        return self._replace(families=tuple(f.mapped(rebased) for f in self.families), rho=rho)

    def bound(self, graph: FactorGraph, oracles: Sequence[Oracle]) -> tuple[Array, Array]:
        """The Lagrangian dual, a lower bound; and the size of its terms, to bound its rounding."""

        def add(oracle: Oracle, block: Block, live: Array, sums: Array) -> Array:
            messages = block.moved(self.x, self.rho)
            least = oracle(block.table_of, messages)[0]
            size = abs(least) + sum(abs(message).max(axis=1) for message in messages)
            return sums + jnp.where(live, jnp.stack([least, size]), 0).sum(axis=1)

        incoming = self.by_variable(lambda block: block.moved(self.x, self.rho))
        terms = [jnp.min(graph.unary - incoming, axis=1)]
        sums = jnp.zeros(2, self.x.dtype)
        for family, factors, oracle in zip(self.families, graph.factors, oracles, strict=True):
            sums = family.fold(partial(add, oracle), sums)
            terms.append(family.inactive_minima(factors))
        return sums[0] + sum(t.sum() for t in terms), sums[1] + sum(abs(t).sum() for t in terms)

    def by_variable(self, terms: Callable[[Block], Sequence[Array]], width: int = 0) -> Array:
        """The sum over each variable's active factors of `terms`, which has one array an axis."""

        def add(block: Block, live: Array, total: Array) -> Array:
            for scope, term in zip(block.scopes.T, terms(block), strict=True):
                term = jnp.where(live[:, None], term, 0)
                total = total.at[scope, : term.shape[1]].add(term, mode="promise_in_bounds")
            return total

        return self._fold(add, jnp.zeros_like(self.x[:, : width or None]))

    def value(self, graph: FactorGraph) -> Array:
        """The expected energy. It is the relaxation's optimum once the beliefs agree."""

        def add(factors: Factors, block: Block, live: Array, total: Array) -> Array:
            energies = factors._at(block.table_of, list(block.states))
            return total + jnp.where(live[None] & (block.mass > 0), block.mass * energies, 0).sum()

        total = jnp.where(self.x > 0, self.x * graph.unary, 0).sum()
        for family, factors in zip(self.families, graph.factors, strict=True):
            total = family.fold(partial(add, factors), total)
            total += family.inactive_minima(factors).sum()
        return total

    def disagreement(self) -> Array:
        """The squared distance between the factors' marginals and the variables' beliefs."""

        def add(block: Block, live: Array, total: Array) -> Array:
            squares = (jnp.where(live[:, None], r**2, 0).sum() for r in block.residuals(self.x))
            return total + sum(squares)

        return self._fold(add, jnp.zeros((), self.x.dtype))

    def _fold(self, add: Callable[[Block, Array, Array], Array], total: Array) -> Array:
        for family in self.families:
            total = family.fold(add, total)
        return total


def rebalanced(penalty: Array, dual: Array, primal: Array, steps: Array) -> Array:
    """Residual balancing of ADMM's penalty, given the squared changes of the dual and the primal.

    The adjustment decays with the steps, since ADMM may not converge if the penalty keeps moving.
    """
    still = jnp.finfo(penalty.dtype).eps
    ratio = jnp.clip(((dual + still) / (primal + still)) ** 0.25, 0.5, 2)
    return penalty * ratio ** (1 / (1 + steps.astype(penalty.dtype) / _SETTLING))


def _corner(energies: Array) -> Array:
    return jax.nn.one_hot(energies.argmin(1), energies.shape[1], dtype=energies.dtype)
