"""MkDocs hooks: bring in the other pages, and set mathematics as MathML, which needs no script."""

import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[1]
MATHS = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files: Any, config: Any) -> Any:
    patterns = ("CHANGELOG.md", "vignettes/*.md", "vignettes/figures/*.png")
    for path in (path for pattern in patterns for path in ROOT.glob(pattern)):
        name = path.relative_to(ROOT).as_posix()
        files.append(File.generated(config, name, abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """In the site the vignettes and the changelog are inside the manual, not beside it."""
    markdown = markdown.replace("](../vignettes/", "](vignettes/").replace("](../docs/", "](../")
    markdown = markdown.replace("](../CHANGELOG", "](CHANGELOG").replace("](docs/", "](")
    return markdown.replace("```output", "```text")


def on_page_content(content: str, **_: Any) -> str:
    def typeset(found: re.Match[str]) -> str:
        display = "block" if found[1] == "div" else "inline"
        return convert(html.unescape(found[2]), display=display)

    return MATHS.sub(typeset, content)
