"""Optional dependencies."""

import importlib.util

_PACKAGES = {"sklearn": "scikit-learn"}


def require_extra(feature: str, module: str, extra: str) -> None:
    if importlib.util.find_spec(module) is None:
        raise ModuleNotFoundError(
            f"{feature} needs {_PACKAGES.get(module, module)}. "
            f'Install it with: pip install "jaxprox[{extra}]"',
            name=module,
        )
