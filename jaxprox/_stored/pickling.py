"""Pickling by stable names.

Classes keep their true `__module__`, which `inspect`, doctest and type hints rely on. So an
instance is pickled as a call of `jaxprox.restore`, and not as a reference to its class.
"""

import copyreg
import enum
import importlib
import warnings
from typing import Any

import jax
from jax.tree_util import Partial

from jaxprox._stored.names import PARTS

_NAMES: dict[int, str] = {}  # by `id`, since a user's callable need not be hashable


def restore(name: str, arguments: tuple[Any, ...] | None = None, float64: bool = False) -> Any:
    """The function that a pickle calls to rebuild an object of jaxprox. Use `pickle.load`.

    It is public so that no saved file depends on the private modules of one version.

    Args:
        name: The stable name of a class or function, such as "penalties.L1".
        arguments: What the class's `__new__` takes. None gives the class or function itself.
        float64: Whether the object holds JAX arrays of double precision. If so, and
            `jax_enable_x64` is off, a warning says that JAX rounds them.

    >>> import pickle
    >>> from jaxprox.penalties import L1
    >>> pickle.loads(pickle.dumps(L1(0.5))).prox(2.0).tolist()
    1.5
    """
    if float64 and not jax.enable_x64.value:
        warnings.warn(
            "This object was saved in float64, and JAX rounds it to float32 because jax_enable_x64 "
            "is off. To keep its precision, call jax.config.update('jax_enable_x64', True) before "
            "loading it.",
            stacklevel=2,
        )
    module, _, attribute = PARTS.get(name, f"jaxprox.{name}").rpartition(".")
    found = getattr(importlib.import_module(module), attribute, None)
    if found is None:
        raise ValueError(
            f"This version of jaxprox has no {name!r}. Upgrade to the version that saved the file."
        )
    return found if arguments is None else found.__new__(found, *arguments)


restore.__module__ = "jaxprox"


def register(value: Any, name: str) -> None:
    """Store `value` as `name`. A subclass is not affected, and pickles as any class does."""
    _NAMES[id(value)] = name
    if isinstance(value, type):
        copyreg.pickle(value, _reduce)


def by_stable_name(field: Any) -> Any:
    """`field` as it should be pickled, with a stand-in for each function of jaxprox."""
    if id(field) in _NAMES:
        return _StandIn(field)
    if type(field) is tuple:
        return tuple(map(by_stable_name, field))
    if type(field) is Partial and id(field.func) in _NAMES:
        return Partial(_StandIn(field.func), *field.args, **field.keywords)
    return field


class _StandIn:
    """It comes out of a pickle or a deep copy as the function itself."""

    def __init__(self, function: Any) -> None:
        self.function = function

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.function(*args, **kwargs)

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (_NAMES[id(self.function)],)


def _reduce(instance: Any) -> tuple[Any, ...]:
    name = _NAMES[id(type(instance))]
    if isinstance(instance, enum.Enum):
        return restore, (name, (instance.value,))
    if isinstance(instance, Warning):
        return restore, (name, instance.args), vars(instance)
    arguments = tuple(instance) if isinstance(instance, tuple) else ()
    float64 = any(map(_rounded_without_x64, jax.tree.leaves(instance)))
    return restore, (name, arguments, float64), instance.__getstate__()


def _rounded_without_x64(leaf: Any) -> bool:
    """A weakly typed array stands for a Python number, which has no precision of its own."""
    wide = isinstance(leaf, jax.Array) and leaf.dtype.name in ("float64", "complex128")
    return wide and not leaf.weak_type
