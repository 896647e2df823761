"""Hooks: a gallery made from `examples/`, and formulas that need no script to be shown."""

import ast
import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from properdocs.structure.files import File, Files

EXAMPLES = sorted(Path(__file__).parents[2].glob("examples/*.py"))


def title_of(example: Path) -> str:
    words = (word.upper() if word in ("mri", "svm") else word for word in example.stem.split("_"))
    title = " ".join(words)
    return title[0].upper() + title[1:]


def parts_of(example: Path) -> tuple[str, str, str]:
    """Its docstring, the plot that it saves as Markdown, and its code."""
    source = example.read_text("utf-8")
    module = ast.parse(source)
    plots = re.findall(r'savefig\("([\w.]+)"', source)
    code = "\n".join(source.splitlines()[module.body[0].end_lineno :]).strip()
    return ast.get_docstring(module) or "", "".join(f"![{name}]({name})" for name in plots), code


def on_config(config: Any) -> None:
    (pages,) = (section["Gallery"] for section in config.nav if "Gallery" in section)
    pages[1:] = [f"gallery/{example.stem}.md" for example in EXAMPLES]


def on_files(files: Files, config: Any) -> None:
    cards = []
    for example in EXAMPLES:
        title, name, (text, plot, code) = title_of(example), example.stem, parts_of(example)
        command = f"Run it with `python examples/{example.name}`."
        page = f"# {title}\n\n{text}\n\n{plot}\n\n{command}\n\n```python\n{code}\n```\n"
        files.append(File.generated(config, f"gallery/{name}.md", content=page))
        card = f"- **[{title}]({name}.md)**\n\n    {text.splitlines()[0]}\n\n    {plot}\n"
        cards.append((not plot, card))
    grid = "\n".join(card for _, card in sorted(cards))
    opening = "# Gallery\n\nEach example is a program that saves any plot in the working folder."
    index = f'{opening}\n\n<div class="grid cards" markdown>\n\n{grid}\n</div>\n'
    files.append(File.generated(config, "gallery/index.md", content=index))


def on_page_content(content: str, **_: Any) -> str:
    def as_mathml(found: re.Match) -> str:
        display = "block" if found[1] == "div" else "inline"
        formula = convert(html.unescape(found[2]).strip(), display=display)
        return f'<{found[1]} class="arithmatex">{formula}</{found[1]}>'

    pattern = r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>'
    return re.sub(pattern, as_mathml, content, flags=re.DOTALL)
