"""What each public package does, once it is imported, for new pickles and for old ones."""

import importlib
import importlib.util
import sys
from functools import partial
from types import ModuleType
from typing import Any

from jaxprox._stored.names import FIRST_MODULES, PARTS
from jaxprox._stored.pickling import register, restore


def keep_pickles(package: str) -> None:
    """Give stable names to what `package` holds, and answer for its modules of version 0.1.0.

    Python imports a package before any module in it, so this runs before a pickle needs it.
    """
    for name in sys.modules[package].__all__:
        if callable(value := getattr(sys.modules[package], name)):
            register(value, f"{package}.{name}".removeprefix("jaxprox."))
    for name, path in PARTS.items():
        if _public_package(path) == package:
            register(restore(name), name)
    for path in FIRST_MODULES:
        if _public_package(path) == package:
            vars(_real_or_empty(path))["__getattr__"] = partial(_moved, path)


def _public_package(path: str) -> str:
    return path.partition("._")[0]


def _real_or_empty(path: str) -> ModuleType:
    if path not in sys.modules:
        parent = _real_or_empty(path.rpartition(".")[0])
        if not (hasattr(parent, "__path__") and importlib.util.find_spec(path)):
            sys.modules[path] = ModuleType(path)
    return sys.modules.get(path) or importlib.import_module(path)


def _moved(module: str, attribute: str) -> Any:
    for name in FIRST_MODULES[module]:
        if name.rpartition(".")[2] == attribute.removeprefix("_"):
            return restore(name)
    raise AttributeError(f"module {module!r} has no attribute {attribute!r}")
