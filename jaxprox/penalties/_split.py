"""A penalty as `g(x) + Σ_i h_i(K_i x − b_i)`, where each of `g` and the `h_i` has a prox."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxprox._base import Layout, PyTree, default_tolerance, random_probe

Map = Callable[[PyTree], PyTree]
Penalty = Any  # `_base.Penalty`, which is built on this module


class Term(NamedTuple):
    """`penalty(map(x))`, for an affine map.

    Attributes:
        bound: One on `‖K‖²`, if it is known and all rows of `K` are of a size.
        selects: Whether the map only copies entries of `x`.
    """

    penalty: Penalty
    map: Map
    bound: float | None = None
    selects: bool = False

    @staticmethod
    def plain(penalty: Penalty) -> "Term":
        return Term(penalty, lambda x: x, 1.0, True)

    def after(self, inner: Map) -> "Term":
        return self._replace(map=lambda x: self.map(inner(x)))

    def value(self, x: PyTree) -> Array:
        """A solve meets such a term's constraint only to its tolerance, so that counts as met."""
        z = self.map(x)
        if self.penalty._is_finite:
            return self.penalty(z)
        term, fixed_x, fixed_z = lax.stop_gradient((self.penalty, x, z))
        before, after = Layout.of(x), Layout.of(z)
        vector, image = before.flatten(fixed_x), after.flatten(fixed_z)
        nearest = term.prox(fixed_z, jnp.finfo(after.dtype).tiny ** 0.75)
        probe = before.unflatten(vector + jnp.abs(vector).max() * random_probe(vector, 1))
        size = jnp.abs(after.flatten(self.map(probe)) - image).max() + jnp.abs(image).max()
        close = (
            jnp.abs(after.flatten(nearest) - image).max() <= default_tolerance(size.dtype) * size
        )
        return self.penalty(optax.tree.where(close & jnp.isinf(term(fixed_z)), nearest, z))


class Split(NamedTuple):
    """`primal` is `g`, or None. `PrimalDual` gives each of the `terms` a dual variable."""

    primal: Penalty | None
    terms: tuple[Term, ...] = ()

    @staticmethod
    def joined(splits: Iterable["Split"]) -> "Split":
        """The sum, in which the first `g` stays one."""
        primal = None
        terms: list[Term] = []
        for split in splits:
            terms += split.terms
            if primal is None:
                primal = split.primal
            elif split.primal is not None:
                terms.append(Term.plain(split.primal))
        return Split(primal, tuple(terms))

    @staticmethod
    def behind(penalty: Penalty, affine: Map, x: PyTree) -> "Split":
        """That of `penalty(affine(x))`."""
        primal, terms = penalty._split(jax.eval_shape(affine, x))
        first = () if primal is None else (Term(primal, affine),)
        return Split(None, first + tuple(Term(t.penalty, t.after(affine).map) for t in terms))

    def value(self, x: PyTree) -> Array:
        values = [term.value(x) for term in self.terms]
        values += [] if self.primal is None else [self.primal(x)]
        return jnp.asarray(sum(value.astype(Layout.of(x).dtype) for value in values))


def no_prox(penalty: Penalty) -> TypeError:
    return TypeError(
        f"This {type(penalty).__name__} has no prox in closed form. Use minimize with "
        "solvers.PrimalDual(), or leave the choice to solver=None."
    )
