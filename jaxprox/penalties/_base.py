"""What a solver may ask of a penalty."""

import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Literal, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxprox._base import (
    Flag,
    Layout,
    PyTree,
    Struct,
    inexact_dtype,
    inner,
    keeping_shardings,
    while_loop,
)
from jaxprox.penalties._form import SeparableForm
from jaxprox.penalties._parameters import as_one_array, float_tree
from jaxprox.penalties._separable import Separable
from jaxprox.penalties._split import Split, no_prox
from jaxprox.prox import Partition, slices

_MAX_DUAL_NORM_STEPS = 100
# What a penalty declares of its own function, and so loses in a subclass that changes it.
_DECLARED = (
    "_engine_name",
    "_separable_form",
    "_separable",
    "_polytope",
    "_takes_bounds",
    "_leaf_penalties",
    "_dual_scale",
    "_conjugate",
    "_is_coercive",
    "_summand",
    "_split",
    "_coupled",
    "_prox_by_group",
    "_is_by_leaf",
    "_added_to",
    "_above_least",
)


class Penalty(Struct):
    """A convex function `h` with a proximal operator. Subclass it to add your own.

    Annotated attributes become the fields of a frozen dataclass, and leaves of a pytree.

    A subclass of a built-in penalty that overrides `__call__` or `prox` is solved through those two
    alone. It gets a duality gap only if it also defines `dual_norm`.

    >>> import jax.numpy as jnp
    >>> class Hinge(Penalty):
    ...     strength: float
    ...
    ...     def __call__(self, x):
    ...         return self.strength * jnp.maximum(x, 0).sum()
    ...
    ...     def prox(self, x, step=1.0):
    ...         return x - jnp.clip(x, 0, step * self.strength)
    >>> Hinge(0.5).prox(jnp.array([-1.0, 0.2, 2.0])).tolist()
    [-1.0, 0.0, 1.5]

    Reference: Parikh and Boyd, "Proximal Algorithms".
    """

    # The names with an underscore are what the other packages may ask of a penalty.
    _has_lambda_max: ClassVar[bool] = False
    _ties_entries: ClassVar[bool] = False  # whether its prox makes entries equal in size
    # In the engine's `prox/prox.cc`, if it is not separable. It then has `_engine_parameters` too.
    _engine_name: ClassVar[str | None] = None
    # Whether `Bounded` may clip its prox entry by entry, or has to call `_prox_in_box`.
    _takes_bounds: ClassVar[Literal["entries", "groups"] | None] = None
    _summand: ClassVar[str | None] = None  # its kind, in the rules by which `Sum` composes proxes
    _is_finite: ClassVar[bool] = False  # whether it is known to hold no constraint worth testing
    _has_value: ClassVar[bool] = True  # False if only its prox is known, which may be any denoiser
    _holds_functions: ClassVar[bool] = False  # a user's, which `_exposed` traces

    def __init_subclass__(cls, init: bool = True) -> None:
        super().__init_subclass__(init)
        parent: Any = next(base for base in cls.__mro__ if base.__module__.startswith("jaxprox."))
        changed = cls.__call__ is not parent.__call__ or cls.prox is not parent.prox
        if changed and parent.prox is not Penalty.prox:
            _disinherit(cls, parent)
        for name, like in (("__call__", None), ("dual_norm", None), ("prox", 1)):
            if name in vars(cls):  # a reduction on explicit mesh axes has to be told where it goes
                setattr(cls, name, keeping_shardings(vars(cls)[name], like))

    def __post_init__(self) -> None:
        self._valid()

    def __call__(self, x: PyTree) -> Array:
        """The value `h(x)`; infinite outside a constraint."""
        raise TypeError(f"{type(self).__name__} must define __call__(x).")

    def prox(self, x: PyTree, step: ArrayLike = 1.0) -> PyTree:
        """`argmin_v ½‖v − x‖² + step · h(v)`, for a scalar step."""
        raise TypeError(f"{type(self).__name__} must define prox(x, step).")

    def __add__(self, other: Any) -> "Penalty":
        from jaxprox.penalties._sum import Sum  # which is a Penalty itself

        return (
            Sum(self, other) if isinstance(other, Penalty | dict | tuple | list) else NotImplemented
        )

    def __radd__(self, other: Any) -> "Penalty":
        """`sum(penalties)` starts from 0."""
        return self if isinstance(other, int) and other == 0 else self.__add__(other)

    def _split(self, x: PyTree) -> Split:
        """The parts that have a prox, for an `x` of these shapes and types."""
        return Split(self)

    def _prox_of_split(self, x: PyTree, step: ArrayLike) -> PyTree:
        primal, terms = self._split(x := float_tree(x))
        if terms or primal is None:
            raise no_prox(self)
        return primal.prox(x, step)

    def _added_to(self, other: "Penalty | None", x: PyTree) -> "Penalty | None":
        """Its sum with any convex penalty that has a prox, if that sum has one too."""
        return None

    def _coupled(self, x: PyTree) -> Partition:
        """The groups of entries that `prox` treats apart from each other."""
        return slices(as_one_array(x)[0], None)

    def _prox_by_group(self, x: PyTree, steps: Array) -> PyTree:
        """`prox`, with a step for each of those groups."""
        return self.prox(x, steps.max())

    @property
    def _is_by_leaf(self) -> bool:
        """Whether it is the sum of its values at the leaves, though it would join them."""
        return False

    def _is_empty(self, x: PyTree) -> Flag:
        """Whether its constraints contradict each other."""
        return False

    def _above_least(self, x: PyTree) -> Array:
        """The value less any constant in it."""
        return self(x)

    def _exposed(self, x: PyTree) -> Self:
        """The same penalty with every array that it uses as a leaf."""
        return self

    def _parts(self) -> Iterator["Penalty"]:
        """Itself, and all penalties within it."""
        yield self
        for node in jax.tree.leaves(list(vars(self).values()), lambda h: isinstance(h, Penalty)):
            if isinstance(node, Penalty):
                yield from node._parts()

    @property
    def _is_valued(self) -> bool:
        return all(part._has_value for part in self._parts())

    @property
    def _is_convex(self) -> bool:
        return self._is_valued and self._concavity() is None

    def _separable_form(self) -> SeparableForm | None:
        """The description of a separable penalty, from which the next methods follow."""
        return None

    @property
    def _suits_engine(self) -> bool:
        form = self._separable_form()
        return self._engine_name is not None or (form is not None and not form.has_boxed_groups)

    def _for_engine(self, x: Array) -> dict[str, Any]:
        """The arguments of an operation, checked against the shape of `x`."""
        if (form := self._separable_form()) is not None:
            return form.for_engine(x)
        named = {"first_term": self._engine_name, "second_term": "", "profile": ""}
        return named | self._engine_parameters(x)

    def _engine_parameters(self, x: Array) -> dict[str, Any]:
        raise NotImplementedError

    def _separable(self, x: PyTree) -> Separable | None:
        """The same function of `Layout.flatten(x)` in separable form, if it has one.

        A penalty that is not convex gives a convex bound from above, which touches it at `x`.
        """
        return None if (form := self._separable_form()) is None else form.expanded(x)

    def _is_coercive(self) -> bool:
        """Whether its concrete parameters show that it is convex, and grows in every direction.

        A duality gap can then reach zero, and a loss that is bounded below has a minimum with it.
        """
        return (form := self._separable_form()) is not None and form.is_coercive()

    def _dual_scale(self, v: PyTree) -> Array:
        """The largest `s` in [0, 1] at which the conjugate `h*(s·v)` is finite; NaN if unknown."""
        return self._by_entries(Separable.dual_scale, v)

    def _conjugate(self, v: PyTree) -> Array:
        """`h*(v)`, for a `v` that has been scaled so that it is finite."""
        return self._by_entries(Separable.conjugate, v)

    def _by_entries(self, function: Any, v: PyTree) -> Array:
        if (form := self._separable_form()) is None or form.profile or "group" in form.terms:
            return jnp.asarray(jnp.nan, Layout.of(v).dtype)
        v = jax.tree.map(lambda a: jnp.abs(a) if jnp.iscomplexobj(a) else a, v)
        return function(form.expanded(v), Layout.of(v).flatten(v))

    @property
    def _bounding_box(self) -> "Penalty | None":
        """The `Box` within which it keeps `x`."""
        return None

    @property
    def _leaf_penalties(self) -> PyTree:
        """If it is a sum over the parts of a pytree, their penalties in that structure."""
        return None

    def _concavity(self) -> Array | None:
        """The least `c` that makes `h(x) + ½ c ‖x‖²` convex; None if `h` is convex itself."""
        return None

    def _with_strength(self, strength: Any) -> Self | None:
        """The penalty at another strength, or None if it has no such field."""
        return self._map_strength(lambda _: strength)

    def _map_strength(self, function: Callable[[Any], Any]) -> Self | None:
        own = vars(self)
        return self._replace(strength=function(own["strength"])) if "strength" in own else None

    def _lambda_max(self, v: PyTree) -> Array:
        """The smallest step at which `prox(v, step)` is zero wherever the strength reaches."""
        raise TypeError(
            f"No strength is known that makes {type(self).__name__} vanish. Pass strengths."
        )

    def _ridge_part(self) -> "Penalty | None":
        """The ridge, if it is known to be all that the strength multiplies."""
        return None

    def _polytope(self) -> tuple[Any, bool] | None:
        """For a simplex or an l1 ball, its size and whether it is the ball."""
        return None

    def _for_columns(self, names: tuple[Any, ...]) -> Self:
        """With the parameters that have names in the order of these columns of `X`."""
        return self

    def _valid(self) -> Flag:
        """Whether the parameters are valid. Concrete bad values raise instead."""
        return True


class Norm(Penalty):
    """A penalty that is a norm or seminorm. A subclass gets a dual norm and a duality gap."""

    _has_lambda_max: ClassVar[bool] = True
    _is_finite: ClassVar[bool] = True

    def dual_norm(self, v: PyTree) -> Array:
        """`max ⟨v, x⟩` over `h(x) ≤ 1`, strength and weights included.

        It is the smallest step at which `prox(v, step)` vanishes, and infinite if there is none.
        Without a closed form, Newton's method finds it, rounded up.
        """
        return search_dual_norm(self, float_tree(v))

    def _dual_scale(self, v: PyTree) -> Array:
        return 1 / jnp.maximum(self.dual_norm(v), 1)

    def _lambda_max(self, v: PyTree) -> Array:
        return self.dual_norm(_penalised_part(self, v))

    def _conjugate(self, v: PyTree) -> Array:
        return jnp.zeros((), Layout.of(v).dtype)


def _disinherit(cls: Any, parent: Any) -> None:
    """Take from `cls` the closed forms of a built-in `parent`, which are of another function."""

    def prox(self: Penalty, x: PyTree, step: ArrayLike = 1.0) -> PyTree:
        raise TypeError(
            f"{cls.__name__} overrides __call__, so it needs its own prox(x, step) too. If that of "
            f"{parent.__name__} still holds, return super().prox(x, step)."
        )

    def lambda_max(self: Penalty, v: PyTree) -> Array:
        inherited = parent._lambda_max(self, v)
        if self._concavity() is not None:
            return inherited
        found = gauge_lambda_max(self, v)
        return jnp.where(jnp.isfinite(found), found, inherited)

    def defined_at(name: str) -> float:
        return next((k for k, base in enumerate(cls.__mro__) if name in vars(base)), math.inf)

    # A `dual_norm` written with the new function says that this is still a norm.
    stale = defined_at("dual_norm") > min(defined_at("__call__"), defined_at("prox"))
    stale = stale or cls.dual_norm is Norm.dual_norm
    general = Norm if issubclass(cls, Norm) and not stale else Penalty
    for name in _DECLARED:
        setattr(cls, name, getattr(general, name))
    if issubclass(cls, Norm) and stale:
        cls.dual_norm = Norm.dual_norm  # type: ignore[method-assign]
    if parent._has_lambda_max:
        cls._lambda_max = lambda_max
    if cls.prox is parent.prox:
        cls.prox = prox


def gauge_lambda_max(penalty: Penalty, v: PyTree) -> Array:
    """`_lambda_max` by a search, for a penalty that is like a norm near zero."""
    return search_dual_norm(penalty, _penalised_part(penalty, v))


def _penalised_part(penalty: Penalty, v: PyTree) -> PyTree:
    return jax.tree.map(jnp.subtract, v, penalty.prox(v, overwhelming(Layout.of(v).dtype)))


@jax.custom_jvp
def search_dual_norm(norm: Penalty, v: PyTree) -> Array:
    layout = Layout.of(v)
    eps = jnp.finfo(layout.dtype).eps

    def advance(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        step, _, margin, turn = carry
        rest = norm.prox(v, step)
        flat = layout.flatten(rest)
        size = jnp.max(jnp.abs(flat))
        newton = inner(flat / size, flat) * (size / norm(rest))
        # Newton's method comes from below; the margin carries it across the root.
        stuck = newton < margin * step
        larger = step + jnp.where(stuck, margin * step, newton)
        margin = jnp.where(stuck, 2 * margin, margin)
        return (
            jnp.where(size == 0, step, larger).astype(step.dtype),
            size == 0,
            margin,
            turn + 1,
        )

    def searching(carry: tuple[Array, Array, Array, Array]) -> Array:
        step, found, _, turn = carry
        return ~found & jnp.isfinite(step) & (turn < _MAX_DUAL_NORM_STEPS)

    start = jnp.zeros((), layout.dtype), jnp.bool_(False), jnp.asarray(2 * eps), jnp.int32(0)
    step, found, _, _ = while_loop(searching, advance, start)
    return jnp.where(found | jnp.isnan(step), step, jnp.inf)


@search_dual_norm.defjvp
def _dual_norm_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Danskin's theorem. The last of `v` to vanish under the prox attains the maximum."""
    (norm, v), value = primals, search_dual_norm(*primals)
    layout = Layout.of(v)
    rest = layout.flatten(norm.prox(v, value * (1 - float(jnp.finfo(value.dtype).eps) ** 0.5)))
    size = jnp.abs(rest).max()
    x = rest / jnp.where(size > 0, size, 1)

    def ratio(norm: Norm, v: PyTree) -> Array:
        return inner(x, layout.flatten(v)) / jnp.where(size > 0, norm(layout.unflatten(x)), 1)

    return value, jax.jvp(ratio, primals, tangents)[1].astype(value.dtype)


def overwhelming(dtype: Any) -> Array:
    """A strength beyond any gradient of the data, whose square is still finite."""
    return jnp.asarray(jnp.finfo(dtype).max ** 0.5 / 16, dtype)


def total(terms: PyTree) -> Array:
    """The sum of all entries of a pytree."""
    sums = [jnp.sum(leaf) for leaf in jax.tree.leaves(terms)]
    dtype = inexact_dtype(*(part.dtype for part in sums))
    return jnp.asarray(sum(part.astype(dtype) for part in sums), dtype)
