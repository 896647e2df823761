"""Printing tables as Markdown."""

import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from benchmarks.datasets import MissingData

Table = Iterator[list[str]]  # the header, then the rows
TABLE = r"(?:^\|.*\n)+"  # one in a page


def markdown(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    lines = [header, ["---"] + ["---:"] * (len(header) - 1), *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def print_tables(*tables: Callable[[], Table]) -> None:
    """Those that the command line names, or else all."""
    known = {table.__name__: table for table in tables}
    if not set(sys.argv[1:]) <= set(known):
        sys.exit(f"Choose among: {', '.join(known)}.")
    for name in sys.argv[1:] or known:
        try:
            header, *rows = known[name]()
        except MissingData as reason:
            sys.exit(f"Skipped: {reason}")
        print(markdown(header, rows), flush=True)


def cell(result: dict[str, Any], field: str) -> str:
    """One figure of a worker's result."""
    if "warm" not in result:
        return "error" if "crashed" in result else "miss"
    if result.get(field) is None:
        return "–"
    return f"{result[field]:.0f}" if field == "megabytes" else f"{result[field]:.3g}"
