"""Rules for the engine's source that no build here would notice."""

import re
from pathlib import Path

from jaxprox._engine.operations import OPERATIONS

ROOT = Path(__file__).parents[2]
SOURCES = {
    path.relative_to(ROOT / "jaxprox/_engine/src").as_posix(): path.read_text("utf-8")
    for path in (ROOT / "jaxprox/_engine/src").rglob("*")
    if path.suffix in (".h", ".cc")
}
LAYERS = ["core", "matrix", "glm", "prox", "solver", "models", "ffi"]


def may_include(path, included):
    (folder, *rest), (other, *further) = path.split("/"), included.split("/")
    if folder == other == "models":
        return rest[0] == further[0]
    return folder == "ffi" or (other in LAYERS and LAYERS.index(other) <= LAYERS.index(folder))


def test_a_folder_includes_only_those_below_it():
    assert not may_include("glm/loss.h", "solver/request.h")
    assert not may_include("models/extreme/top_k.cc", "models/structured/svm.h")
    assert {path.split("/")[0] for path in SOURCES} == set(LAYERS)
    includes = [(p, i) for p, s in SOURCES.items() for i in re.findall(r'#include "(.*)"', s)]
    assert len(includes) > len(SOURCES) / 2
    assert not [pair for pair in includes if not may_include(*pair)]


def test_the_two_tables_of_operations_agree():
    source = SOURCES["ffi/operations.cc"]
    named = re.findall(r"NAMED\((\w+)\)[,}]", source) + re.findall(r'name == "(\w+)"', source)
    assert set(named) == set(OPERATIONS)
    fuzzed = (ROOT / "tests/engine/random_kernels.cc").read_text("utf-8")
    assert set(re.findall(r'(?m)^    "(\w+)[ "]', fuzzed)) == set(OPERATIONS) - {"solve"}


def test_the_examples_for_contributors_are_the_code():
    python = [path.read_text("utf-8") for path in (ROOT / "jaxprox").rglob("*.py")]
    written = {line.strip() for text in (*python, *SOURCES.values()) for line in text.splitlines()}
    guide = (ROOT / "CONTRIBUTING.md").read_text("utf-8")
    quoted = "".join(re.findall(r"(?s)```(?:python|cpp)(.*?)```", guide)).splitlines()
    assert len(quoted) > 30 and not {line.strip() for line in quoted} - written


def captured_constants(source):
    """Local constants that are not static, and have a capturing lambda in their scope."""
    scopes = re.findall(r"(?m)^( +)constexpr \w+ (\w+)(?=.*\n((?:\1.*\n|#.*\n|\n)*))", source)
    return [name for _, name, scope in scopes if re.search(r"\[[&=]", scope)]


def test_lambdas_see_only_static_constants():
    """MSVC captures any other, which is then no constant and cannot size an array."""
    assert captured_constants("{\n  constexpr int kN = 2;\n  f([&] { int a[kN]; });\n}\n") == ["kN"]
    assert "matrix/float32_copy.h" in SOURCES
    assert not [name for name, source in SOURCES.items() if captured_constants(source)]


def test_mutexes_work_beside_an_older_runtime():
    options = re.search(r"if\(MSVC\)(.*?)else", (ROOT / "CMakeLists.txt").read_text("utf-8"), re.S)
    assert "PRIVATE _DISABLE_CONSTEXPR_MUTEX_CONSTRUCTOR" in options[1]
