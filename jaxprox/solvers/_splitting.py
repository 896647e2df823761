"""`f(x) + g(x) + Σ_i h_i(K_i x − b_i)` over real vectors, as a primal-dual method sees it."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxprox._base import Layout, PyTree, Struct, jacobian_product, vary, varying_axes
from jaxprox.penalties import FlatPenalty, Separable, Term
from jaxprox.solvers._problem import Objective, Problem

Vectors = tuple[Array, ...]  # one for each term


class Multipliers(Struct):
    """What a step proves of its point `x`: `u ∈ ∂g(x)`, and `y_i ∈ ∂h_i(z_i)`.

    At a solution `z_i = K_i x − b_i` and `∇f(x) + u + Σ K_iᵀ y_i = 0`.

    Attributes:
        metric: The inverse of the primal step.
        dual_steps: Like it, each is a number or has one entry per coordinate.
    """

    u: Array
    y: Vectors
    z: Vectors
    metric: Array
    dual_steps: Vectors


class FlatTerm(NamedTuple):
    """`separable` is there if the rows are to have steps of their own."""

    term: Term
    penalty: FlatPenalty
    separable: Separable | None
    map: Callable[[Array], Array]
    origin: Array

    @staticmethod
    def of(term: Term, layout: Layout, origin: Array) -> "FlatTerm":
        image = Layout.of(jax.eval_shape(lambda x: term.map(layout.unflatten(x)), origin))
        form = None if term.bound else term.penalty._separable(image.unflatten(image.zeros()))
        return FlatTerm(
            term,
            FlatPenalty(term.penalty, image),
            form.astype(image.dtype) if form and form.groups is None else None,
            lambda x: image.flatten(term.map(layout.unflatten(x))).astype(x.dtype),
            origin,
        )

    def linear(self, v: Array) -> Array:
        return jax.jvp(self.map, (self.origin,), (vary(v, varying_axes(self.origin)),))[1]

    def transposed(self, y: Array) -> Array:
        image, pullback = jax.vjp(self.map, self.origin)
        return pullback(vary(y, varying_axes(image)))[0]

    def prox(self, v: Array, step: Array) -> Array:
        return (self.separable if step.ndim else self.penalty).prox(v, step)  # type: ignore[union-attr]


class Splitting(NamedTuple):
    """`objective` is `f + g`."""

    objective: Objective
    terms: tuple[FlatTerm, ...]

    @staticmethod
    def of(problem: Problem, x: PyTree) -> "Splitting":
        objective = Objective.of(problem, x)
        layout = objective.loss.layout
        origin = vary(layout.zeros(), varying_axes(x))
        terms = problem.penalty._split(x).terms
        return Splitting(objective, tuple(FlatTerm.of(term, layout, origin) for term in terms))

    def maps(self, x: Array) -> Vectors:
        return tuple(term.map(x) for term in self.terms)

    def transposed(self, y: Sequence[Array], start: Any) -> Array:
        """`start + Σ K_iᵀ y_i`."""
        return sum((term.transposed(own) for term, own in zip(self.terms, y, strict=True)), start)

    def prox(self, v: Array, step: Array) -> Array:
        """That of `g`."""
        return (self.objective.terms if step.ndim else self.objective.penalty).prox(v, step)

    def places(self, x: Array, at: Multipliers) -> list[tuple[Any, Array, Array, Array]]:
        """For `g` and each `h_i`: its prox, a point, a subgradient there, and the inverse step."""
        proxes = [self.prox, *(term.prox for term in self.terms)]
        return [*zip(proxes, (x, *at.z), (at.u, *at.y), (at.metric, *at.dual_steps), strict=True)]

    def faces(self, x: Array, at: Multipliers) -> list[Callable[[Array], Array]]:
        """The Jacobians of those proxes, where they give those points."""
        return [
            jacobian_product(partial(prox, step=1 / weight), point + slope / weight)
            for prox, point, slope, weight in self.places(x, at)
        ]
