"""Finding the compiled library, and registering it with XLA."""

import ctypes
import functools
import importlib
import os
import platform
import re
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import jax

from jaxprox._base import num_cores
from jaxprox._engine.operations import OPERATIONS, target_of


class _Library(NamedTuple):
    """The instruction set of the loaded library, or else why there is none."""

    instructions: str | None = None
    failure: str | None = None


def is_on(*, warn: bool = False) -> bool:
    """Whether the engine can be called. With `warn`, the first call says why if it is missing."""
    if _is_turned_off():
        return False
    if (failure := _load().failure) is not None and warn:
        _warn_once(failure)
    return failure is None


def show_config() -> None:
    """Print the versions in use, and whether the CPU engine is loaded, for a report of a fault.

    >>> show_config()  # doctest: +ELLIPSIS
    jaxprox ...
    engine ...
    """
    packages = "jaxprox", "jax", "jaxlib", "numpy", "scipy"
    rows = {name: importlib.import_module(name).__version__ for name in packages}
    rows["python"] = f"{platform.python_version()} on {platform.system()} {platform.machine()}"
    rows["backend"] = jax.default_backend()
    if _is_turned_off():
        rows["engine"] = "turned off by JAXPROX_ENGINE=0"
    elif (library := _load()).failure is not None:
        rows["engine"] = f"not loaded: {library.failure}"
    else:
        rows["engine"] = f"loaded, with {library.instructions} code and {num_cores()} threads"
    print("\n".join(f"{name:<8} {text}" for name, text in rows.items()))


def _is_turned_off() -> bool:
    return os.environ.get("JAXPROX_ENGINE") == "0"


@functools.cache
def _warn_once(failure: str) -> None:
    warnings.warn(
        f"jaxprox's CPU engine is not loaded, so each new shape compiles for seconds: {failure} "
        "Set JAXPROX_ENGINE=0 to go without it silently.",
        RuntimeWarning,
        stacklevel=2,
    )


@functools.cache
def _load() -> _Library:
    if (portable := _find("portable")) is None:
        return _Library(failure="it was not built. Install a C++17 compiler, then jaxprox again.")
    try:
        name, library = "portable", ctypes.CDLL(str(portable))
        if library.jaxprox_has_avx2() and (wide := _find("avx2")) is not None:
            name, library = "avx2", ctypes.CDLL(str(wide))
        built, running = divmod(library.jaxprox_ffi_version(), 1000), _ffi_version()
        if built[0] != running[0] or built[1] > running[1]:
            return _Library(failure="it was built for another jaxlib. Install jaxprox again.")
        # XLA puts off a registration until its back end starts, which a refusal would then stop.
        jax.devices("cpu")
        for operation in OPERATIONS:
            handler = jax.ffi.pycapsule(library.jaxprox_handler)
            jax.ffi.register_ffi_target(target_of(operation), handler, "cpu")
    except (OSError, AttributeError, RuntimeError) as error:
        return _Library(failure=f"{str(error).rstrip('.')}.")
    return _Library(name)


def _find(name: str) -> Path | None:
    # An editable install keeps the libraries in a second folder of this package.
    folders = sys.modules[__name__.rpartition(".")[0]].__path__
    return next(
        (path for folder in folders for path in Path(folder).glob(f"engine_{name}.*")), None
    )


def _ffi_version() -> list[int]:
    header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text("utf-8")
    numbers = dict(re.findall(r"#define XLA_FFI_API_(MAJOR|MINOR) (\d+)", header))
    return [int(numbers.get(part, -1)) for part in ("MAJOR", "MINOR")]
