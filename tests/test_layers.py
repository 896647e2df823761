"""import-linter checks which modules a package imports. This checks which attributes it reads."""

import ast
import re
from collections import defaultdict
from pathlib import Path

import jaxprox

# The first are those of every Struct or named tuple, and the others are scikit-learn's own.
SHARED = {"_replace", "_set", "_fields", "_asdict", "_score_func", "_kwargs"}
# Their methods with an underscore are protocols, which any package may call.
PROTOCOLS = {"Loss", "LinearLoss", "Matrix", "Penalty", "Solver"}


def test_a_package_reads_only_the_declared_protocols_of_another():
    owners, declared, reads = defaultdict(set), set(SHARED), []
    for path in Path(jaxprox.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            for member in node.body if isinstance(node, ast.ClassDef) else ():
                named = member.target if isinstance(member, ast.AnnAssign) else member
                owners[name := getattr(named, "id", getattr(named, "name", None))].add(path.parent)
                declared |= {name} if node.name in PROTOCOLS else set()
            private = isinstance(node, ast.Attribute) and node.attr[0] == "_" != node.attr[-1]
            if private and ast.unparse(node.value) not in ("self", "cls", "super()"):
                reads.append((path, node.attr))
    assert reads
    assert [(p.name, a) for p, a in reads if a not in declared and p.parent not in owners[a]] == []


def test_no_module_hides_an_import_cycle():
    sources = Path(jaxprox.__file__).parent.rglob("*.py")
    hiding = [
        p.name for p in sources if re.search(r"TYPE_CHECKING:\s+from jaxprox", p.read_text("utf-8"))
    ]
    assert not hiding
