"""Write docs/api.md from the docstrings. With the argument `-`, print it instead."""

import importlib
import inspect
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

MODULES = [
    "",
    "losses",
    "penalties",
    "prox",
    "solvers",
    "linalg",
    "quadratic",
    "optim",
    "models.covariance",
    "models.extreme",
    "models.forecast",
    "models.hierarchy",
    "models.latent",
    "models.structured",
    "models.trim",
    "sklearn",
    "io",
    "plot",
]


def signature(name: str, function: Any) -> str:
    """Without annotations, whose text changes with the version of JAX."""
    listed = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in listed if p.name != "self"]
    return f"{name}{inspect.Signature(bare)}"


def markdown(docstring: str) -> str:
    text = inspect.cleandoc(docstring)
    text = re.sub(r"^(Args|Attributes):\n", r"**\1**\n\n", text, flags=re.M)
    text = re.sub(r"^    (\w+): ", r"- `\1`: ", text, flags=re.M)
    text = re.sub(r"^ {8}(?=\S)", "  ", text, flags=re.M)
    return re.sub(r"^>>> .*(?:\n.+)*", r"```pycon\n\g<0>\n```", text, flags=re.M)


def methods(cls: type, shown: set[Any]) -> Iterator[str]:
    """Each documented public method, the first time that it occurs."""
    for name, member in inspect.getmembers(cls, callable):
        method = inspect.unwrap(member)  # it may be jitted
        ours = inspect.isfunction(method) and method.__module__.startswith("jaxprox")
        if ours and method.__doc__ and not name.startswith("_") and method not in shown:
            shown.add(method)
            yield f"- `.{signature(name, method)}`: {' '.join(method.__doc__.split())}"


def blocks() -> Iterator[str]:
    yield "# API reference"
    yield "Built from the docstrings by `python docs/build_api.py`."
    modules = [importlib.import_module(f"jaxprox.{name}".rstrip(".")) for name in MODULES]
    yield " · ".join(f"[{m.__name__}](#{m.__name__.replace('.', '')})" for m in modules)
    shown: set[Any] = set()
    for module in modules:
        yield from (f"## {module.__name__}", markdown(module.__doc__ or ""))
        for name in module.__all__:
            if inspect.ismodule(value := getattr(module, name)):
                continue
            yield f"### {name}"
            if name not in ("ConvergenceWarning", "Status", "MapStatus"):
                yield f"`{signature(name, value)}`"
            yield markdown(value.__doc__)
            if inspect.isclass(value) and (listed := list(methods(value, shown))):
                yield from ("**Methods**", "\n".join(listed))


if __name__ == "__main__":
    page = ("\n\n".join(blocks()) + "\n").encode()
    if sys.argv[1:] == ["-"]:
        sys.stdout.buffer.write(page)
    else:
        Path(__file__).with_name("api.md").write_bytes(page)
