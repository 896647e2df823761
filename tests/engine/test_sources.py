"""What Microsoft's compiler needs of the engine's source, which no build here would notice."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
SOURCES = {
    path.name: path.read_text("utf-8")
    for path in (ROOT / "jaxprox/_engine/src").rglob("*")
    if path.suffix in (".h", ".cc")
}


def captured_constants(source):
    """Local constants that are not static, and have a capturing lambda in their scope."""
    scopes = re.findall(r"(?m)^( +)constexpr \w+ (\w+)(?=.*\n((?:\1.*\n|#.*\n|\n)*))", source)
    return [name for _, name, scope in scopes if re.search(r"\[[&=]", scope)]


def test_lambdas_see_only_static_constants():
    """It captures any other, which is then no constant and cannot size an array."""
    assert captured_constants("{\n  constexpr int kN = 2;\n  f([&] { int a[kN]; });\n}\n") == ["kN"]
    assert "rough_copy.h" in SOURCES
    assert not [name for name, source in SOURCES.items() if captured_constants(source)]


def test_mutexes_work_beside_an_older_runtime():
    options = re.search(r"if\(MSVC\)(.*?)else", (ROOT / "CMakeLists.txt").read_text("utf-8"), re.S)
    assert "PRIVATE _DISABLE_CONSTEXPR_MUTEX_CONSTRUCTOR" in options[1]
