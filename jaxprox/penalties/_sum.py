"""Sums of penalties."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxprox._base import Flag, PyTree, as_reals, concatenate, is_traced, nonnegative
from jaxprox.penalties._base import Norm, Penalty, gauge_lambda_max, search_dual_norm
from jaxprox.penalties._bounded import Bounded
from jaxprox.penalties._elementwise import Zero
from jaxprox.penalties._form import SeparableForm, form_of_sum
from jaxprox.penalties._parameters import float_tree, product, scalar
from jaxprox.penalties._per_leaf import as_penalty
from jaxprox.penalties._separable import Separable
from jaxprox.penalties._split import Split, no_prox


class Sum(Penalty):
    """`Σ_i h_i(x)`, which `a + b` makes of any penalties.

    These sums have a prox in closed form, and so every solver takes them:

    - one penalty of single entries, with a box;
    - `L1` with a norm of groups or of a tree, and with a box unless it is a tree;
    - `TotalVariation` along one axis, with such a penalty and a box that treat all entries alike;
    - any of these, or any one penalty, with a ridge and with a `LinearConstraint` of one row.

    `PrimalDual` takes every other sum. A path multiplies the strength of each term.

    >>> from jaxprox.penalties import L1, TotalVariation
    >>> fused = L1(1.0) + TotalVariation(1.0)
    >>> fused.prox([0.0, 1.0, 5.0, 5.0]).tolist()
    [0.0, 0.0, 3.5, 3.5]

    References: Yu, "On Decomposing the Proximal Map"; Tang, "Big Data Optimization in Machine
    Learning", chapter 3.
    """

    _chain: tuple[Penalty, ...]  # the prox of their sum is theirs, one after another
    _ridge: Any  # without weights, it joins any prox
    _others: tuple[Penalty, ...]
    strength: ArrayLike
    _has_lambda_max = True

    def __init__(self, *terms: Any) -> None:
        if not terms:
            raise ValueError("Sum needs at least one penalty.")
        rest = [part for term in terms for part in _summands(as_penalty(term))]
        rest = [part for part in rest if type(part) is not Zero] or rest[:1]
        ridge = _take(rest, "ridge", lambda h: h.weights is None) if len(rest) > 1 else None
        chain = tuple(part for part in _take_chain(rest) if part is not None)
        self._set(_chain=chain, _ridge=ridge, _others=tuple(rest), strength=as_reals(1, "strength"))

    def __repr__(self) -> str:
        return " + ".join(map(repr, self._scaled()._terms))

    def __call__(self, x: PyTree) -> Array:
        x, scaled = float_tree(x), self._scaled()
        closed = [Split(part).value(x) for part in scaled._replace(_others=())._terms]
        others = (Split.behind(part, lambda x: x, x).value(x) for part in scaled._others)
        return sum(others, sum(closed[1:], closed[0]))

    def prox(self, x: PyTree, step: ArrayLike = 1.0) -> PyTree:
        if self._others:
            return self._prox_of_split(x, step)
        x, scaled = float_tree(x), self._scaled()
        if (ridge := scaled._ridge) is not None:
            x, step = ridge.prox(x, step), ridge._shortened(x, step)
        for part in scaled._chain:
            if part._split(x).terms:
                raise no_prox(self)
            x = part.prox(x, step)
        return x

    @property
    def _terms(self) -> tuple[Penalty, ...]:
        return (*self._chain, *([] if self._ridge is None else [self._ridge]), *self._others)

    def _each(self, function: Callable[[Penalty], Penalty]) -> Self:
        chain, others = (tuple(map(function, parts)) for parts in (self._chain, self._others))
        return self._replace(
            _chain=chain, _ridge=self._ridge and function(self._ridge), _others=others
        )

    def _scaled(self) -> Self:
        """The same function, with the strength in its terms."""
        each = self._each(lambda h: h._map_strength(lambda own: product(self.strength, own)) or h)
        return each._replace(strength=np.ones(()))

    def _split(self, x: PyTree) -> Split:
        scaled, closed = self._scaled(), self._replace(_others=())
        if any(part._split(x).terms for part in self._chain):
            return Split.joined(part._split(x) for part in scaled._terms)
        if not self._others:
            return Split(self)
        joins = len(self._others) == 1 and closed._is_convex
        if joins and (whole := scaled._others[0]._added_to(closed, x)) is not None:
            return Split(whole)
        return Split.joined([Split(closed), *(part._split(x) for part in scaled._others)])

    def _separable_form(self) -> SeparableForm | None:
        forms = [part._separable_form() for part in self._terms]
        return None if self._others or None in forms else form_of_sum(forms, self.strength)

    def _separable(self, x: PyTree) -> Separable | None:
        forms = [part._separable(x) for part in self._scaled()._terms]
        return None if self._others or any(f is None for f in forms) else Separable.added(forms)

    @property
    def _is_norm(self) -> bool:
        return not self._others and all(isinstance(part, Norm) for part in self._terms)

    def _is_coercive(self) -> bool:
        form = self._separable_form()
        has_gap = self._is_norm or (form is not None and "group" not in form.terms)
        has_gap &= all(h._summand != "chain" for h in self._terms)  # a complex `x` has no prox
        return has_gap and self._is_convex and any(h._is_coercive() for h in self._scaled()._terms)

    def _dual_scale(self, v: PyTree) -> Array:
        if self._is_norm:
            return 1 / jnp.maximum(search_dual_norm(self, v), 1)
        return super()._dual_scale(v)

    def _conjugate(self, v: PyTree) -> Array:
        return scalar(0.0, v) if self._is_norm else super()._conjugate(v)

    def _lambda_max(self, v: PyTree) -> Array:
        """A ridge has no gradient at zero, and a box only blocks some signs."""
        parts = [part for h in self._scaled()._chain for part in _summands(h)]
        norms = tuple(part for part in parts if part._summand not in ("ridge", "box"))
        for box in (part for part in parts if part._summand == "box"):
            v = box._unblocked(v)  # type: ignore[attr-defined]
        if len(norms) < 2:
            return norms[0]._lambda_max(v) if norms else scalar(np.inf, v)
        return gauge_lambda_max(self._replace(_chain=norms, _ridge=None, strength=np.ones(())), v)

    @property
    def _ties_entries(self) -> bool:  # type: ignore[override]
        return any(part._ties_entries for part in self._terms)

    @property
    def _bounding_box(self) -> Penalty | None:
        return next(filter(None, (part._bounding_box for part in self._chain)), None)

    def _concavity(self) -> Array | None:
        concave = jax.tree.leaves([part._concavity() for part in self._terms])
        return concatenate(concave).sum() if concave else None

    def _map_strength(self, function: Callable[[Any], Any]) -> Self | None:
        has_one = any(part._map_strength(lambda own: own) for part in self._terms)
        return self._replace(strength=function(self.strength)) if has_one else None

    def _exposed(self, x: PyTree) -> Self:
        return self._each(lambda part: part._exposed(x))

    def _for_columns(self, names: tuple[Any, ...]) -> Self:
        return self._each(lambda part: part._for_columns(names))

    def _valid(self) -> Flag:
        valid = nonnegative(self.strength, "strength")
        for part in self._terms:
            valid &= part._valid()
        return valid


def _summands(penalty: Any) -> list[Any]:
    if type(penalty) is Sum:
        return [part for term in penalty._scaled()._terms for part in _summands(term)]
    return [penalty.penalty, penalty.box] if type(penalty) is Bounded else [penalty]


def _take(terms: list[Any], kind: str, suits: Callable[[Any], Any] = lambda _: True) -> Any:
    """Remove and return the first term of this kind that suits, if there is one."""
    place = next((k for k, h in enumerate(terms) if h._summand == kind and suits(h)), None)
    return None if place is None else terms.pop(place)


def _take_chain(terms: list[Any]) -> list[Any]:
    """Remove terms whose proxes compose. Sets and boxes come first, which then hold exactly."""
    if (box := _take(terms, "box")) is None and (bounded_set := _take(terms, "set")):
        return [bounded_set]
    entries, ridge = _take(terms, "l1") or _take(terms, "entries"), None
    if entries and box and not entries._is_convex:
        # Its prox may jump across any bound but zero.
        if not is_traced(box) and box._fixes_only_signs():
            return [box, entries]
        terms.append(box)
        return [entries]
    if entries is None or entries._summand == "l1":
        if groups := _take(terms, "groups", lambda h: box is None or h._takes_bounds):
            return [entries, groups if box is None else Bounded(groups, box.lower, box.upper)]
        ridge = _take(terms, "ridge")
    chain = [part for part in (entries, ridge, box) if part is not None]
    # One increasing function of every entry keeps the order of neighbours.
    if all(h._is_convex and not any(map(np.ndim, jax.tree.leaves(h))) for h in chain):
        chain.insert(0, _take(terms, "chain"))
    return chain if any(chain) else [terms.pop(0)]
