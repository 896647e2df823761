"""Every block of Python in the manual runs, and prints what the page shows below it."""

import os
import re
from decimal import Decimal

import pytest

from benchmarks import __main__ as measure
from benchmarks import headline
from tests.test_examples import ROOT, run

BLOCK = re.compile(r"```python\n((?s:.*?))```\n(?:\n```text\n((?s:.*?))```\n)?")
NUMBER = re.compile(r"(-?\d+\.?\d*(?:e[-+]\d+)?)")
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def outputs_of(blocks, folder, quickly=True):
    code = 'print("<end of block>")\n'.join(blocks)
    settings = {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1", "XLA_FLAGS": os.environ.get("XLA_FLAGS", "")}
    process = run("-c", code, folder=folder, **settings if quickly else {})
    assert process.returncode == 0, process.stderr
    return process.stdout.split("<end of block>\n")


def words_and_numbers(text):
    parts = NUMBER.split(text)
    return ["".join(words.split()) for words in parts[::2]], list(map(Decimal, parts[1::2]))


def agrees(printed, shown):
    """Within 2%, or rounded the other way in a digit that is not the first. Noise counts as 0."""
    last_digit = Decimal(10) ** shown.as_tuple().exponent
    allowed = max(abs(shown) / 50, min(last_digit, abs(shown) / 10), Decimal("1e-12"))
    return abs(printed - shown) <= allowed


def test_a_small_figure_is_told_from_zero():
    assert agrees(Decimal("0.0022"), Decimal("0.0021"))
    for printed, shown in [("0", "0.0021"), ("0.0021", "0."), ("0.2", "0.1"), ("4", "3")]:
        assert not agrees(Decimal(printed), Decimal(shown))


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))],
    ids=lambda page: page.name,
)
def test_a_page_prints_what_it_shows(page, tmp_path, engine):
    blocks, shown = zip(*BLOCK.findall(page.read_text("utf-8")), strict=True)
    printed = outputs_of(blocks, tmp_path, quickly=page.name != "README.md")
    for text, expected in zip(printed, shown, strict=True):
        (words, numbers), (its_words, its_numbers) = map(words_and_numbers, (text, expected))
        assert words == its_words, text
        assert all(map(agrees, numbers, its_numbers)), text


@pytest.mark.parametrize("name", ["README.md", "CONTRIBUTING.md"])
def test_links_from_outside_the_site_lead_somewhere(name):
    targets = re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", (ROOT / name).read_text("utf-8"))
    assert targets and [target for target in targets if not (ROOT / target).exists()] == []


def test_new_tables_replace_the_marked_ones_or_none(tmp_path, monkeypatch):
    layout = "<!-- benchmark: a -->\n\n| {} |\n\n| kept |\n\n<!-- benchmark: a -->\n\n| {} |\n"
    (page := tmp_path / "page.md").write_text(layout.format(1, 2))
    for tables, done in ((["| 3 |\n", "| 4 |\n"], True), (["| 5 |\n"], False)):
        monkeypatch.setattr(measure, "printed_tables", lambda command, tables=tables: tables)
        assert measure.refresh(page, "a") == done
        assert page.read_text() == layout.format(3, 4)


def test_the_readme_sums_up_the_current_measurements():
    assert headline.table() in (ROOT / "README.md").read_text("utf-8")


def test_a_family_is_summed_up_by_its_mean_and_its_worst():
    row = headline.summary("a", iter([("2", "1", "2"), ("4", "0.5", "4")]))
    assert row == ["a", "2", "2 to 4", "1× (1×)", "4× (2×)"]
