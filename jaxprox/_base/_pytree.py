"""Frozen dataclasses that are pytrees."""

import dataclasses
from collections.abc import Iterable
from typing import Any, Self, dataclass_transform

import jax

from jaxprox._stored import by_stable_name

PyTree = Any


def static(**options: Any) -> Any:
    """Declare a field that is part of the compiled program: a size, a switch or a callable."""
    return dataclasses.field(metadata={"static": True}, **options)


def with_field_keywords(cls: Any) -> Any:
    """The `__init__` that a Struct inherits, with a keyword for each field that it adds."""
    inherited = cls.__init__
    known = {name for base in cls.__bases__ for name in getattr(base, "__dataclass_fields__", ())}
    added = [field.name for field in dataclasses.fields(cls) if field.name not in known]

    def init(self: Any, *args: Any, **options: Any) -> None:
        if missing := [name for name in added if name not in options and not hasattr(cls, name)]:
            raise TypeError(f"{cls.__name__} needs the keyword argument {missing[0]}.")
        self._set(**{name: options.pop(name, getattr(cls, name, None)) for name in added})
        inherited(self, *args, **options)

    return init if added else inherited


@dataclass_transform(
    frozen_default=True, eq_default=False, field_specifiers=(static, dataclasses.field)
)
class Struct:
    """Base class whose subclasses become frozen dataclasses, registered as pytrees.

    JAX rebuilds a Struct without calling `__init__` or `__post_init__`, so those see only what a
    user passed, never placeholders, and may convert and check it.
    """

    def __init_subclass__(cls, init: bool = True) -> None:
        # Type checkers need `init=False` to see that a class inherits its parent's `__init__`.
        own_init = not init or any("_custom_init" in vars(base) for base in cls.__mro__)
        if "__init__" in vars(cls):
            cls._custom_init = own_init = True  # type: ignore[attr-defined]
        dataclasses.dataclass(frozen=True, eq=False, init=not own_init)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        traced = [field.name for field in fields if field.name not in fixed]
        keys = [jax.tree_util.GetAttrKey(name) for name in traced]

        def flatten(self: Struct) -> tuple[list[Any], tuple[Any, ...]]:
            values = vars(self)
            if len(values) < len(fields):  # pickled before its class gained a field with a default
                values = {field.name: getattr(self, field.name) for field in fields}
            return [values[name] for name in traced], tuple(values[name] for name in fixed)

        def flatten_with_keys(self: Struct) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
            children, constants = flatten(self)
            return list(zip(keys, children, strict=True)), constants

        def unflatten(constants: tuple[Any, ...], children: Iterable[Any]) -> Struct:
            self = object.__new__(cls)
            vars(self).update(zip(traced + fixed, (*children, *constants), strict=True))
            return self

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def __getstate__(self) -> dict[str, Any]:
        return {name: by_stable_name(value) for name, value in vars(self).items()}

    def __copy__(self) -> Self:
        """Not through `__getstate__`, whose stand-ins a shallow copy would keep."""
        return self._replace()

    def _set(self, **fields: Any) -> None:
        """Fill fields during construction."""
        vars(self).update(fields)

    def _replace(self, **fields: Any) -> Self:
        """A copy with other fields, taken as they are."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), **fields)
        return copy
