"""Print the lower bounds of pyproject.toml as pins, or with `--python` the oldest Python."""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))[
    "project"
]

if "--python" in sys.argv:
    print(project["requires-python"].removeprefix(">="))
else:
    groups = project["dependencies"], *project["optional-dependencies"].values()
    bounds = (re.match(r"([\w.-]+)\s*>=\s*([\w.]+)", line) for group in groups for line in group)
    print(*sorted({f"{bound[1]}=={bound[2]}" for bound in bounds if bound}), sep="\n")
