"""Measure everything again: `python -m benchmarks`, or `python -m benchmarks scoreboard ...`.

In the manual's measurements a comment such as `<!-- benchmark: extreme -->` stands above each
table. This runs each such module, and puts the tables that it prints in their places, in order.
The README's summary of them is renewed last.
"""

import itertools
import os
import re
import subprocess
import sys
from pathlib import Path

from benchmarks.report import TABLE

ROOT = Path(__file__).parents[1]


def printed_tables(command: str) -> list[str]:
    """A command is a module and its arguments, after any settings such as `NAME=1`."""
    settings = list(itertools.takewhile(lambda word: "=" in word, command.split()))
    module, *arguments = command.split()[len(settings) :]
    process = subprocess.run(
        [sys.executable, "-X", "utf8", "-m", f"benchmarks.{module}", *arguments],
        cwd=ROOT,
        env=os.environ | dict(setting.split("=") for setting in settings),
        stdout=subprocess.PIPE,
        encoding="utf-8",
    )
    print(process.stdout, flush=True)
    return re.findall(TABLE, process.stdout, re.MULTILINE) if process.returncode == 0 else []


def refresh(page: Path, command: str) -> bool:
    tables, comment = printed_tables(command), f"<!-- benchmark: {command} -->\n\n"
    first, *rest = re.split(re.escape(comment) + TABLE, page.read_text("utf-8"), flags=re.MULTILINE)
    if len(tables) != len(rest):
        return False
    filled = (comment + table + text for table, text in zip(tables, rest, strict=True))
    page.write_text(first + "".join(filled), "utf-8")
    return True


def main() -> None:
    wanted, failed = set(sys.argv[1:]), []
    pages = {
        command: page
        for page in sorted(ROOT.glob("docs/measurements/*.md"))
        for command in re.findall(r"^<!-- benchmark: (.+) -->$", page.read_text("utf-8"), re.M)
    }
    if unknown := wanted - {word for command in pages for word in command.split()}:
        sys.exit(f"No page has a benchmark named {', '.join(sorted(unknown))}.")
    for command, page in pages.items():
        if not wanted or wanted & set(command.split()):
            print(f"## {command}\n", flush=True)
            if not refresh(page, command):
                failed.append(command)
    if not refresh(ROOT / "README.md", "headline"):
        failed.append("headline")
    if failed:
        sys.exit(f"These failed, and their tables were left as they were: {'; '.join(failed)}.")


if __name__ == "__main__":
    main()
