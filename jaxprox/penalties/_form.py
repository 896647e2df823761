"""How a separable penalty describes itself, once, to JAX solvers, to Adam and to the engine."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._base import Layout, PyTree, inspectable
from jaxprox.penalties._grouping import groups_for_engine, lined_up
from jaxprox.penalties._parameters import (
    entry_strengths,
    float_tree,
    one_number,
    one_or_all,
    per_entry,
    product,
    scalar,
    surely_positive,
)
from jaxprox.penalties._separable import Separable


class Profile(NamedTuple):
    """A concave function of `|x|` in place of the l1 term `t |x|`.

    Attributes:
        name: That of its struct in the engine's `glm/penalty.cc`.
        derivative: Of `t`, `gamma` and `|x|`.
    """

    name: str
    gamma: Any
    derivative: Callable[[Array, Array, Array], Array]


class SeparableForm(NamedTuple):
    """`strength · (l1_ratio · first term + (1 − l1_ratio) · second term)` on `lower ≤ x ≤ upper`.

    The parameters are held as the user gave them, so that the engine can read them without any
    compiled code. `expanded` lines them up with `x` for a JAX solver.

    Attributes:
        terms: Up to two of "l1" for `Σ w_j |x_j|`, "l2" for `½ Σ w_j |x_j|²` and "group" for
            `Σ v_g ‖x_g‖₂`. One alone has the whole strength.
        nonnegative: Whether `x ≥ 0` is required too.
        has_boxed_groups: Whether a group has a bound other than 0 and `±inf`. That couples its
            entries, so that neither `expanded` nor the engine serves.
    """

    terms: tuple[str, ...] = ()
    strength: Any = 0.0
    l1_ratio: Any = None
    weights: PyTree = None
    groups: Any = None
    group_weights: Any = None
    lower: PyTree = None
    upper: PyTree = None
    nonnegative: bool = False
    profile: Profile | None = None
    has_boxed_groups: bool = False

    def is_coercive(self) -> bool:
        convex = self.profile is None and not self.has_boxed_groups
        return (
            convex
            and bool(self.terms)
            and surely_positive(self.strength, self.weights, self.group_weights)
        )

    def strengths(self, x: PyTree) -> dict[str, Array]:
        """That of each term."""
        strength = scalar(self.strength, x)
        if len(self.terms) < 2:
            return dict.fromkeys(self.terms, strength)
        ratio = scalar(self.l1_ratio, x, "l1_ratio")
        return dict(zip(self.terms, (strength * ratio, strength * (1 - ratio)), strict=True))

    def by_entry(self, function: Callable[..., Any], x: PyTree, *rest: PyTree) -> PyTree:
        """`function(leaf, l1, l2, *rest)`, with the weights of those terms, or None without one.

        A concave term gives its tangent at `x`: a step that lowers that lowers the penalty.
        """

        def apply(leaf: Array, l1: Any, l2: Any, *rest: Any) -> Any:
            if (profile := self.profile) is not None:
                if jnp.iscomplexobj(leaf):
                    raise TypeError(f"{profile.name.upper()} needs a real x.")
                l1 = profile.derivative(l1, scalar(profile.gamma, leaf, "gamma"), jnp.abs(leaf))
            return function(leaf, l1, l2, *rest)

        strengths = self.strengths(x := float_tree(x))
        weights = (
            entry_strengths(strengths[term], self.weights, x)
            if term in strengths
            else jax.tree.map(lambda _: None, x)
            for term in ("l1", "l2")
        )
        return jax.tree.map(apply, x, *weights, *rest)

    def bounds(self, x: PyTree) -> tuple[PyTree, PyTree]:
        """`lower` and `upper`, if they were given, lined up with `x`."""
        return per_entry(self.lower, x, "lower"), per_entry(self.upper, x, "upper")

    def expanded(self, x: PyTree) -> Separable | None:
        """The same function of `Layout.flatten(x)`, if it is separable there."""

        def of_leaf(leaf: Array, l1: Any, l2: Any) -> Separable:
            l1, l2 = (0.0 if weight is None else weight for weight in (l1, l2))
            if self.nonnegative or not jnp.iscomplexobj(leaf):
                lower = 0 if self.nonnegative else -jnp.inf
                return Separable.of(
                    leaf.real, l1=l1, l2=l2, lower=lower, finite=self.weights is None
                )
            # A modulus is the norm of a group of two.
            parts, pairs = jnp.stack([leaf.real, leaf.imag]), jnp.arange(leaf.size)
            return Separable.of(parts, l2=l2, groups=pairs.reshape(leaf.shape), group_weight=l1)

        if self.has_boxed_groups:
            return None
        x = float_tree(x)
        if {"l1", "l2"} & set(self.terms):
            form = Separable.join(jax.tree.leaves(self.by_entry(of_leaf, x), _is_separable))
        else:
            form = Separable.of(Layout.of(x).flatten(x))
        if "group" in self.terms:
            if (groups := self._of_groups(x)) is None or form.groups is not None:
                return None
            allowed = form.upper > 0
            form = (
                groups._replace(l1=form.l1, l2=form.l2).only(allowed) if self.terms[1:] else groups
            )
        if self.lower is None:
            return form
        boxes = jax.tree.map(
            lambda a, b, c: Separable.of(a.real, lower=b, upper=c), x, *self.bounds(x)
        )
        box = Separable.join(jax.tree.leaves(boxes, _is_separable))
        if not self.terms:
            return box
        return form._replace(
            lower=jnp.where(box.lower >= form.lower, box.lower, form.lower),
            upper=jnp.where(box.upper <= form.upper, box.upper, form.upper),
        )

    def lined_up(self, x: PyTree) -> tuple[Array, Callable[[Array], PyTree], Any, Array]:
        """`x` as one array, the way back, its partition, and each group's strength."""
        return lined_up(x, self.strengths(float_tree(x))["group"], self.groups, self.group_weights)

    def _of_groups(self, x: PyTree) -> Separable | None:
        array, _, partition, strengths = self.lined_up(x)
        labels = partition.numbers(array)
        weight = partition.spread(strengths, array)
        if jnp.iscomplexobj(array):
            if len(jax.tree.leaves(x)) > 1:
                return None
            array = jnp.stack([array.real, array.imag])
        return Separable.of(array, groups=labels, group_weight=weight)

    def for_engine(self, x: Array) -> dict[str, Any]:
        """The arguments of an operation, checked against the shape of `x`."""
        first, second = (*self.terms, "", "")[:2]
        named = {"weights": self.weights, "lower": self.lower, "upper": self.upper}
        found = {name: one_or_all(values, x, name) for name, values in named.items()}
        if self.nonnegative:
            found["lower"] = 0.0 if self.lower is None else jnp.maximum(found["lower"], 0)
        if "group" in self.terms:
            found |= groups_for_engine(x, self.groups, self.group_weights)
        return found | {
            "first_term": first or "l1",
            "second_term": second,
            "strength": one_number(self.strength),
            "l1_ratio": one_number(self.l1_ratio, "l1_ratio") if second else None,
            "profile": self.profile.name if self.profile else "",
            "gamma": self.profile and one_number(self.profile.gamma, "gamma"),
        }


def form_of_sum(forms: list[Any], strength: Any) -> SeparableForm | None:
    """That of `strength` times a sum whose proxes compose, if two terms and a box can state it.

    The strengths of the terms go into the weights, since a path replaces the form's own.
    """

    def absorbed(factor: Any, weights: PyTree) -> PyTree:
        return factor if weights is None else jax.tree.map(partial(product, factor), weights)

    first, *others = [form for form in forms if form.terms] or forms[:1]
    if not others:
        weights = absorbed(first.strength, first.weights) if first.terms[:1] == ("l1",) else None
        by_group = absorbed(first.strength, first.group_weights) if "group" in first.terms else None
        whole = first._replace(weights=weights, group_weights=by_group)
    elif len(others) > 1 or first.terms != ("l1",) or first.profile:
        return None
    elif (second := others[0]).terms == ("group",):
        whole = second._replace(terms=("l1", "group"), l1_ratio=np.array(0.5))
        whole = whole._replace(
            weights=absorbed(2 * first.strength, first.weights),
            group_weights=absorbed(2 * second.strength, second.group_weights),
        )
    elif second.terms == ("l1", "l2") and first.weights is None and second.weights is None:
        xp, both = inspectable(first.strength + second.strength)  # the second is a ridge
        ratio = first.strength / xp.where(both > 0, both, 1)
        whole = second._replace(l1_ratio=ratio, weights=both)
    else:
        return None
    if first.nonnegative and others:
        return None
    box = next((form for form in forms if form.lower is not None), whole)
    return whole._replace(strength=strength, lower=box.lower, upper=box.upper)


def _is_separable(node: Any) -> bool:
    return isinstance(node, Separable)
