"""import-linter checks which modules a package imports. This checks which attributes it reads."""

import ast
from collections import defaultdict
from pathlib import Path

import jaxprox

# The first are those of every Struct or named tuple, and the others are scikit-learn's own.
SHARED = {"_replace", "_set", "_fields", "_asdict", "_score_func", "_kwargs"}


def test_no_package_reads_the_private_attributes_of_another():
    owners, reads = defaultdict(set), []
    for path in Path(jaxprox.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            for member in node.body if isinstance(node, ast.ClassDef) else ():
                named = member.target if isinstance(member, ast.AnnAssign) else member
                owners[getattr(named, "id", getattr(named, "name", None))].add(path.parent)
            private = isinstance(node, ast.Attribute) and node.attr[0] == "_" != node.attr[-1]
            if private and ast.unparse(node.value) not in ("self", "cls", "super()"):
                reads.append((path, node.attr))
    assert reads
    assert [(p.name, a) for p, a in reads if a not in SHARED and p.parent not in owners[a]] == []
