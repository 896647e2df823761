"""Different penalties on different parts of a pytree."""

import operator
from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxprox._base import Flag, PyTree, concatenate, some_leaves
from jaxprox.penalties._base import Penalty
from jaxprox.penalties._elementwise import Zero
from jaxprox.penalties._parameters import float_tree
from jaxprox.penalties._separable import Separable
from jaxprox.penalties._split import Split


class PerLeaf(Penalty):
    """`Σ_k h_k(x_k)`: a pytree of penalties, each on the part of `x` at its place.

    None leaves a part free, and a part of `x` that is None or empty costs nothing. `minimize` takes
    such a pytree directly, too.

    >>> from jaxprox.penalties import L1
    >>> penalty = PerLeaf({"weight": L1(1.0), "bias": None})
    >>> shrunk = penalty.prox({"weight": [3.0, 0.5], "bias": 0.5})
    >>> shrunk["weight"].tolist(), float(shrunk["bias"])
    ([2.0, 0.0], 0.5)

    Reference: Parikh and Boyd, "Proximal Algorithms", §2.1.
    """

    penalties: PyTree
    _has_lambda_max = True

    def __post_init__(self) -> None:
        def checked(node: Any) -> Penalty:
            if not _is_part(node):
                raise TypeError(
                    f"A penalty must be a jaxprox.penalties.Penalty or None, not {type(node)}. "
                    "Use L1(strength), for example, or subclass Penalty. For a model, make the "
                    "penalties from its arrays alone, as equinox.partition gives them."
                )
            return Zero() if node is None else node

        self._set(penalties=jax.tree.map(checked, self.penalties, is_leaf=_is_part))

    def __call__(self, x: PyTree) -> Array:
        return concatenate(self._each(lambda penalty, part: penalty(part), x)).sum()

    def prox(self, x: PyTree, step: ArrayLike = 1.0) -> PyTree:
        parts = [
            penalty.prox(part, step) if jax.tree.leaves(part) else part
            for penalty, part in self._paired(x)
        ]
        return self._structure_in(float_tree(x)).unflatten(parts)

    @property
    def _leaf_penalties(self) -> PyTree:
        return self.penalties

    def _is_coercive(self) -> bool:
        return all(h._is_coercive() for h in jax.tree.leaves(self.penalties, is_leaf=_is_part))

    def _dual_scale(self, v: PyTree) -> Array:
        return concatenate(self._each(lambda penalty, part: penalty._dual_scale(part), v)).min()

    def _conjugate(self, v: PyTree) -> Array:
        return concatenate(self._each(lambda penalty, part: penalty._conjugate(part), v)).sum()

    def _separable(self, x: PyTree) -> Separable | None:
        forms = self._each(lambda penalty, part: penalty._separable(part), x)
        return None if any(form is None for form in forms) else Separable.join(forms)

    def _concavity(self) -> Array | None:
        parts = [part._concavity() for part in jax.tree.leaves(self.penalties, is_leaf=_is_part)]
        concave = jax.tree.leaves(parts)
        return concatenate(concave).max() if concave else None

    def _split(self, x: PyTree) -> Split:
        pairs = self._paired(x, as_given=True)
        splits = [h._split(part) if jax.tree.leaves(part) else Split(h) for h, part in pairs]
        if all(split.primal is h for split, (h, _) in zip(splits, pairs, strict=True)):
            return Split(self)
        terms = tuple(
            term.after(lambda x, k=k: self._paired(x)[k][1])  # type: ignore[misc]
            for k, split in enumerate(splits)
            for term in split.terms
        )
        return Split(self._holding(split.primal or Zero() for split in splits), terms)

    def _exposed(self, x: PyTree) -> Self:
        pairs = self._paired(x, as_given=True)
        return self._holding(h._exposed(part) if jax.tree.leaves(part) else h for h, part in pairs)

    def _is_empty(self, x: PyTree) -> Flag:
        return reduce(operator.or_, self._each(lambda penalty, part: penalty._is_empty(part), x))

    def _holding(self, parts: Iterable[Penalty]) -> Self:
        structure = jax.tree.structure(self.penalties, is_leaf=_is_part)
        return self._replace(penalties=jax.tree.unflatten(structure, parts))

    def _map_strength(self, function: Callable[[Any], Any]) -> Self | None:
        parts = jax.tree.leaves(self.penalties, is_leaf=_is_part)
        changed = [part._map_strength(function) for part in parts]
        if all(part is None for part in changed):
            return None
        return self._holding(new or old for old, new in zip(parts, changed, strict=True))

    def _for_columns(self, names: tuple[Any, ...]) -> Self:
        parts = jax.tree.map(lambda h: h._for_columns(names), self.penalties, is_leaf=_is_part)
        return self._replace(penalties=parts)

    def _lambda_max(self, v: PyTree) -> Array:
        def step(penalty: Penalty, part: PyTree) -> Array | float:
            fixed = penalty._with_strength(jnp.ones(())) is None
            return 0.0 if fixed else penalty._lambda_max(part)

        return concatenate(self._each(step, v)).max()

    def _valid(self) -> Flag:
        valid: Flag = True
        for penalty in jax.tree.leaves(self.penalties, is_leaf=_is_part):
            valid &= penalty._valid()
        return valid

    def _each(self, function: Callable[[Penalty, PyTree], Any], x: PyTree) -> list[Any]:
        """`function(penalty, part)` for each part of `x` that holds arrays."""
        some_leaves(x)
        return [function(*pair) for pair in self._paired(x) if jax.tree.leaves(pair[1])]

    def _paired(self, x: PyTree, as_given: bool = False) -> list[tuple[Penalty, PyTree]]:
        x = x if as_given else float_tree(x)
        parts = self._structure_in(x).flatten_up_to(x)
        return list(zip(jax.tree.leaves(self.penalties, is_leaf=_is_part), parts, strict=True))

    def _structure_in(self, x: PyTree) -> Any:
        """The top of `x`, down to the parts. Flax may have taken its boxes off either pytree."""
        structure: Any
        own, structure = jax.tree.flatten_with_path(self.penalties, is_leaf=_is_part)
        try:
            structure.flatten_up_to(x)
        except ValueError as error:
            found, structure_of_x = jax.tree.flatten_with_path(x, is_leaf=lambda node: node is None)
            if [_unboxed(path) for path, _ in own] == [_unboxed(path) for path, _ in found]:
                return structure_of_x
            raise ValueError(
                "The penalties must have the structure of x, with None for a free part. They have "
                f"{structure}, but x has {structure_of_x}."
            ) from error
        return structure


def _unboxed(path: tuple[Any, ...]) -> tuple[Any, ...]:
    return path[:-1] if path[-1:] == (jax.tree_util.GetAttrKey("value"),) else path


def as_penalty(penalty: Any) -> Penalty:
    """A penalty from what `minimize` accepts: one, None, or a pytree of those."""
    if penalty is None:
        return Zero()
    return penalty if isinstance(penalty, Penalty) else PerLeaf(penalty)


def _is_part(node: Any) -> bool:
    return node is None or isinstance(node, Penalty)


def parts_of(penalty: Penalty) -> list[Penalty]:
    if penalty._leaf_penalties is None:
        return [penalty]
    parts = jax.tree.leaves(penalty._leaf_penalties, is_leaf=_is_part)
    return [inner for part in parts for inner in parts_of(part)]


def by_part(function: Callable[..., PyTree], penalty: Any, x: PyTree, *rest: PyTree) -> PyTree:
    """`function(penalty, x, *rest)` on each part of `x` that has a penalty and is not masked."""
    if not jax.tree.leaves(x):
        return x
    if penalty._leaf_penalties is not None:
        structure, penalties = penalty._structure_in(x), [h for h, _ in penalty._paired(x, True)]
    elif penalty._is_by_leaf and len(jax.tree.leaves(x)) > 1:
        structure, penalties = jax.tree.structure(x), [penalty] * len(jax.tree.leaves(x))
    else:
        return function(penalty, x, *rest)
    parts = zip(penalties, *map(structure.flatten_up_to, (x, *rest)), strict=True)
    return structure.unflatten(by_part(function, *part) for part in parts)
