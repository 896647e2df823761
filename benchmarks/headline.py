"""The README's table, summed up from the manual's: `python -m benchmarks.headline`."""

import re
import statistics
from collections.abc import Iterator
from pathlib import Path

from benchmarks.report import TABLE, markdown

Times = tuple[str, str, str]  # of the first call, a warm one, and the peer's warm one


def rows(page: str, command: str) -> list[dict[str, str]]:
    """Those of the first table that a command wrote."""
    text = (Path(__file__).parents[1] / "docs" / "measurements" / f"{page}.md").read_text("utf-8")
    table = re.findall(f"<!-- benchmark: {command} -->\n\n({TABLE})", text, re.MULTILINE)[0]
    header, _, *body = ([cell.strip() for cell in line.split("|")] for line in table.splitlines())
    return [dict(zip(header, row, strict=True)) for row in body]


def jobs(page: str, command: str, pattern: str = "") -> Iterator[Times]:
    for row in rows(page, command):
        if re.match(pattern, row["Job"]) and row["Its warm time (s)"] not in ("", "miss"):
            yield row["First call (s)"], row["Warm (s)"], row["Its warm time (s)"]


def family_paths() -> Iterator[Times]:
    for row in rows("linear", "families"):
        peers = (row[name] for name in ("glmnet", "adelie", "skglm", "glum"))
        yield row["First call"], row["jaxprox"], min(filter(str.isascii, peers), key=seconds)


def graphs() -> Iterator[Times]:
    table = rows("linear", "covariance")
    peer = {r["Workload"]: r["Equal accuracy (s)"] for r in table if r["Solver"] == "glassoFast"}
    for row in table:
        if row["Solver"] == "Default":
            yield row["First call (s)"], row["Default tol (s)"], peer[row["Workload"]]


def seconds(cell: str) -> float:
    return float(cell.replace("miss", "inf"))


def summary(title: str, times: Iterator[Times]) -> list[str]:
    firsts, warms, peers = (list(map(seconds, column)) for column in zip(*times, strict=True))
    cells = [title, str(len(peers)), f"{min(firsts):.2g} to {max(firsts):.2g}"]
    for own in (firsts, warms):
        ratios = [peer / mine for peer, mine in zip(peers, own, strict=True)]
        cells.append(f"{statistics.geometric_mean(ratios):.2g}× ({min(ratios):.2g}×)")
    return cells


def table() -> str:
    beyond = "linear", "beyond_lasso jobs"
    families = {
        "Lasso, logistic and group fits and paths": jobs("linear", "scoreboard"),
        "Cox and Tweedie paths": family_paths(),
        "Tree norm, SLOPE and total variation": jobs(*beyond, "Tree|SLOPE|Total"),
        "Ridges and weak penalties": jobs(*beyond, "Ridge|Weak"),
        "Graphical lasso": graphs(),
        "Many lassos in one `vmap`": jobs("batches", "batches"),
        "Your own loss": jobs(*beyond, "Own"),
        "Images, sums and constraints": jobs("solvers", "composite jobs"),
    }
    speed_ups = "Speed-up of the first call (worst)", "Warm speed-up (worst)"
    header = ["Family", "Jobs", "First call (s)", *speed_ups]
    return markdown(header, [summary(*family) for family in families.items()])


if __name__ == "__main__":
    print(table())
