"""What the reference cannot read from the source alone."""

import inspect
import pkgutil
import re
from typing import Any

import griffe


class AsImported(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        """Docstrings show their examples without a heading, which Markdown takes for quotes."""
        if obj.name.startswith("__") and obj.name != "__call__":
            obj.docstring = None  # which hides it
        if obj.docstring:
            example = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)
            obj.docstring.value = example.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)

    def on_class(self, *, cls: griffe.Class, **_: Any) -> None:
        """Pytrees and estimators get their `__init__` when they are imported."""
        if "__init__" in cls.members or cls.name.startswith("_") or not cls.parent.is_module:
            return
        made = pkgutil.resolve_name(cls.path)
        if inspect.isfunction(made.__init__):
            every = inspect.signature(made.__init__).parameters
            parameters = (described(every[name]) for name in every if not name.startswith("_"))
            cls["__init__"] = griffe.Function("__init__", parameters=griffe.Parameters(*parameters))


def described(parameter: inspect.Parameter) -> griffe.Parameter:
    default = None if parameter.default is parameter.empty else repr(parameter.default)
    kind = griffe.ParameterKind[parameter.kind.name.lower()]
    return griffe.Parameter(parameter.name, kind=kind, default=default)
