"""public_api.txt lists the public names, so that a change to one is seen in review."""

import dataclasses
import enum
import importlib
import inspect
import pkgutil
from pathlib import Path

import jaxprox

PINNED = Path(__file__).with_name("public_api.txt")


def signature(name, function):
    """Without annotations, whose text changes with the version of JAX."""
    listed = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in listed if p.name != "self"]
    return f"{name}{inspect.Signature(bare)}"


def members(name, cls):
    if issubclass(cls, enum.Enum):
        yield from (f"{name}.{member.name} = {member.value}" for member in cls)
    elif not issubclass(cls, Warning):
        yield signature(name, cls)
        fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
        if public := [field.name for field in fields if not field.name.startswith("_")]:
            yield f"{name}: {', '.join(public)}"
    else:
        yield name
    for attribute, value in inspect.getmembers(cls):
        held = isinstance(value, property)
        function = value.fget if held else inspect.unwrap(value)  # a method may be jitted
        ours = inspect.isfunction(function) and function.__module__.startswith("jaxprox")
        if ours and not attribute.startswith("_"):
            yield f"{name}.{attribute}" if held else signature(f"{name}.{attribute}", value)


def public_api():
    found = (module.name for module in pkgutil.walk_packages(jaxprox.__path__, "jaxprox."))
    for path in ("jaxprox", *sorted(path for path in found if "._" not in path)):
        module = importlib.import_module(path)
        for name in module.__all__:
            if inspect.isclass(value := getattr(module, name)):
                yield from members(f"{path}.{name}", value)
            elif not inspect.ismodule(value):
                yield signature(f"{path}.{name}", value)


def test_public_names_and_signatures_are_as_pinned():
    assert list(public_api()) == PINNED.read_text("utf-8").splitlines()


if __name__ == "__main__":  # python -m tests.test_public_api
    PINNED.write_text("".join(f"{line}\n" for line in public_api()), "utf-8")
