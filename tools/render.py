"""python -m tools.render [--check] [page ...]

Run the code of the README, the manual and the vignettes, and write what it prints and draws.
"""

import argparse
import ast
import contextlib
import io
import re
import shlex
import sys
import tempfile
import textwrap
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd

from pycausal import PycausalWarning
from pycausal._cli import main as command_line

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(
    r"^```(?P<language>python|sh)\n(?P<code>.*?)^```\n"
    r"(?:\n```output\n.*?^```\n)?(?P<images>(?:\n!\[[^\n]*\n)*)",
    re.DOTALL | re.MULTILINE,
)
NUMBER = re.compile(r"-?\d[\d,]*\.(\d+)")


def run_python(code: str, names: dict[str, Any]) -> None:
    """Run a cell and, as a notebook does, show the value of its last line."""
    tree = ast.parse(code)
    last = tree.body.pop().value if isinstance(tree.body[-1], ast.Expr) else ast.Constant(None)
    exec(compile(tree, "<cell>", "exec"), names)
    value = eval(compile(ast.fix_missing_locations(ast.Expression(last)), "<cell>", "eval"), names)
    if value is not None and not isinstance(value, plt.Figure):
        print(value)


def run_shell(code: str) -> None:
    """Run pycausal's own commands. Any other must be one that .ci/run runs."""
    checked = [line.strip() for line in (ROOT / ".ci" / "run").read_text().splitlines()]
    for line in code.replace("\\\n", " ").splitlines():
        words = shlex.split(line, comments=True)
        if words[0] == "pycausal" and command_line(words[1:]) == 0:
            plt.close("all")
        elif " ".join(words) not in checked:
            raise RuntimeError(f"{line!r} failed, or CI does not run it")


def output_of(language: str, code: str, names: dict[str, Any]) -> str:
    """An output block: what the code prints, after any warnings that it does not print itself."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", PycausalWarning)
        with contextlib.redirect_stdout(io.StringIO()) as stream:
            run_python(code, names) if language == "python" else run_shell(code)
    printed = "\n".join(line.rstrip() for line in stream.getvalue().splitlines())
    notes = dict.fromkeys(str(each.message) for each in caught if each.category is PycausalWarning)
    unseen = [note for note in notes if "".join(note.split()) not in "".join(printed.split())]
    text = "\n".join([*(textwrap.fill(f"PycausalWarning: {n}", 80) for n in unseen), printed])
    return f"\n```output\n{text.strip(chr(10))}\n```\n" if text.strip() else ""


def drawn() -> Iterator[plt.Figure]:
    yield from map(plt.figure, plt.get_fignums())
    plt.close("all")


def from_page(page: Path, figures: dict[Path, plt.Figure]) -> str:
    """Refresh the output, and any images, that follow each block of code."""
    names = {"__name__": "__main__"}

    def refreshed(block: re.Match[str]) -> str:
        language, code, images = block.groups()
        output = output_of(language, code, names)
        paths = [page.parent / path for path in re.findall(r"\]\((.*)\)", images)]
        figures.update(zip(paths, list(drawn()), strict=False))
        return f"```{language}\n{code}```\n{output}{images}"

    return BLOCK.sub(refreshed, page.read_text(encoding="utf-8"))


def from_script(script: Path, figures: dict[Path, plt.Figure]) -> str:
    """Turn a percent-format script into Markdown."""
    names = {"__name__": "__main__"}
    parts = [f"<!-- Made from {script.name} by `make vignettes`. -->\n"]
    cells = re.split(r"^# %%(.*)\n", script.read_text(encoding="utf-8"), flags=re.MULTILINE)[1:]
    for kind, cell in zip(cells[::2], map(str.strip, cells[1::2]), strict=True):
        if "[markdown]" in kind:
            parts.append(re.sub(r"^# ?", "", cell, flags=re.MULTILINE) + "\n")
            continue
        parts.append(f"```python\n{cell}\n```\n{output_of('python', cell, names)}")
        for figure in drawn():
            name = f"figures/{script.stem}-{len(figures) + 1}.png"
            title = figure.axes[0].get_title("left") or figure.axes[0].get_title() or "Plot"
            figures[script.parent / name] = figure
            parts.append(f"![{title}]({name})\n")
    return "\n".join(parts)


def agree(old: str, new: str) -> bool:
    """Is the text the same, but for the last digit of a decimal, which a processor may change?"""
    if NUMBER.sub("#", old).split() != NUMBER.sub("#", new).split():
        return False
    return all(
        abs(float(a[0].replace(",", "")) - float(b[0].replace(",", ""))) < 1.5 * 0.1 ** len(a[1])
        for a, b in zip(NUMBER.finditer(old), NUMBER.finditer(new), strict=True)
    )


def render(source: Path, check: bool) -> bool:
    """Write the page, or with `check` only compare it. Return whether it is now current."""
    page, figures = source.with_suffix(".md"), {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        text = (from_script if source.suffix == ".py" else from_page)(source, figures)
    if check:
        return all(map(Path.exists, [page, *figures])) and agree(page.read_text("utf-8"), text)
    page.write_text(text, encoding="utf-8")
    for path, figure in figures.items():
        path.parent.mkdir(exist_ok=True)
        figure.savefig(path, dpi=110, metadata={"Software": None})
    return True


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path)
    parser.add_argument("--check", action="store_true", help="fail if any output is stale")
    arguments = parser.parse_args()
    plt.switch_backend("Agg")
    pd.set_option("display.width", 100, "display.max_columns", 20)
    every = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("vignettes/*.py")]
    sources = sorted(path.resolve() for path in arguments.pages or every)
    stale = [source.name for source in sources if not render(source, arguments.check)]
    if stale:
        print(f"Stale: {', '.join(stale)}. Run `make vignettes`.", file=sys.stderr)
    return bool(stale)


if __name__ == "__main__":
    sys.exit(main())
