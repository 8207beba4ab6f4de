"""A report's content, and its four renderings."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest

from pycausal.report.escape import for_html, for_latex, for_markdown, one_line

# Widths in the text rendering, in characters.
_PAGE_WIDTH = 80
_FACT_LABEL_WIDTH = 13
_COLUMN_GAP = 3
_WIDEST_COLUMN = 38  # longer cells are wrapped
_NARROWEST_WRAPPED_NAMES = 24  # the rows' names are not squeezed below this to fit the page

# Widths in LaTeX, in points. The page is the text of an article, less the table's outer margins.
_LATEX_PAGE = 333
_LATEX_GAP = 12

_HTML_TABLE = "border-collapse:collapse;margin:.8em 0;"
_HTML_RULES = "border-top:2px solid;border-bottom:2px solid;font-variant-numeric:tabular-nums"
_HTML_CELL = "padding:.15em .7em;vertical-align:top;"
_HTML_HEADER_CELL = _HTML_CELL + "border-bottom:1px solid;"


@dataclass(frozen=True)
class Table:
    """Cells that are already text. The first column names the rows."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]


@dataclass(frozen=True, repr=False)
class Summary:
    """A report: text through `str`, HTML in a notebook, Markdown and LaTeX on request.

    Examples
    --------
    >>> from pycausal import datasets, fit
    >>> summary = fit("wt82_71 ~ qsmk", datasets.load("nhefs"), method="rct_mean").summary()
    >>> summary.to_markdown().splitlines()[0]
    '**Mean effect of qsmk on wt82\\\\_71 (randomised comparison)**'
    """

    _title: str
    _facts: Sequence[tuple[str, str]]
    _tables: Sequence[Table]
    _remarks: Sequence[str] = ()

    def __str__(self) -> str:
        lines = _wrap(self._title)
        lines.append("-" * max(map(len, lines)))
        for label, text in self._facts:
            lines += _wrap(text, first=label.ljust(_FACT_LABEL_WIDTH), rest=" " * _FACT_LABEL_WIDTH)
        for table in self._tables:
            lines.append("")
            lines += _text_table(table)
        if self._remarks:
            lines.append("")
        for remark in self._remarks:
            lines += _wrap(remark, rest="  ")
        return "\n".join(lines)

    __repr__ = __str__

    def to_html(self) -> str:
        """Return an HTML fragment."""
        lines = ['<div style="max-width:50em">', f"<p><strong>{for_html(self._title)}</strong></p>"]
        lines += _html_facts(self._facts)
        for table in self._tables:
            lines += _html_table(table)
        for remark in self._remarks:
            lines.append(f'<p style="margin:.3em 0">{for_html(remark)}</p>')
        lines.append("</div>")
        return "\n".join(lines)

    _repr_html_ = to_html

    def to_markdown(self) -> str:
        """Return Markdown, with pipe tables."""
        paragraphs = [f"**{for_markdown(self._title)}**"]
        if self._facts:
            paragraphs.append("\n".join(_markdown_fact(*fact) for fact in self._facts))
        paragraphs += [_markdown_table(table) for table in self._tables]
        paragraphs += [for_markdown(remark) for remark in self._remarks if remark]
        return "\n\n".join(paragraphs) + "\n"

    def to_latex(self) -> str:
        """Return a LaTeX fragment that needs no package."""
        lines = [rf"\noindent\textbf{{{for_latex(self._title)}}}", ""]
        if self._facts:
            lines += _latex_facts(self._facts)
        for table in self._tables:
            lines += _latex_table(table)
        for remark in self._remarks:
            lines += [rf"\smallskip\noindent {for_latex(remark)}", ""]
        return "\n".join(lines) + "\n"  # an empty line ends the last paragraph


def _wrap(text: str, first: str = "", rest: str = "", width: int = _PAGE_WIDTH) -> list[str]:
    """At least one line. `first` goes before the first line, and `rest` before each other."""
    lines = textwrap.wrap(
        one_line(text), width, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False
    )
    if not lines:
        return [first]
    return lines


def _text_table(table: Table) -> list[str]:
    """Wrap long labels, and continue below with the columns that do not fit."""
    rows = [table.header, *table.rows]
    widths = _column_widths(rows)
    lines: list[str] = []
    for columns in _columns_that_fit(widths, _COLUMN_GAP, _PAGE_WIDTH):
        if lines:
            lines.append("")
        for cells in rows:
            lines += _text_row([cells[c] for c in columns], [widths[c] for c in columns])
    return lines


def _column_widths(rows: Sequence[Sequence[str]]) -> list[int]:
    """Each column's longest cell, up to a limit. The names give way to the other columns."""
    names, *others = [
        min(max(map(len, column)), _WIDEST_COLUMN) for column in zip(*rows, strict=True)
    ]
    room_for_names = _PAGE_WIDTH - sum(others) - _COLUMN_GAP * len(others)
    names = min(names, max(_NARROWEST_WRAPPED_NAMES, room_for_names))
    return [names, *others]


def _columns_that_fit(widths: Sequence[int], gap: int, page: int) -> list[list[int]]:
    """Cut the columns into blocks that each fit the page, and that each start with the names."""
    blocks: list[list[int]] = []
    used = 0
    for column in range(1, len(widths)):
        needed = gap + widths[column]
        if not blocks or used + needed > page:
            blocks.append([0])
            used = widths[0]
        blocks[-1].append(column)
        used += needed
    return blocks


def _text_row(cells: Sequence[str], widths: Sequence[int]) -> list[str]:
    """One row, on as many lines as its cells need: the name to the left, the rest to the right."""
    wrapped = [_wrap(cell, width=max(width, 1)) for cell, width in zip(cells, widths, strict=True)]
    lines = []
    for name, *others in zip_longest(*wrapped, fillvalue=""):
        padded = [name.ljust(widths[0])]
        padded += [text.rjust(width) for text, width in zip(others, widths[1:], strict=True)]
        lines.append((" " * _COLUMN_GAP).join(padded).rstrip())
    return lines


def _html_facts(facts: Sequence[tuple[str, str]]) -> list[str]:
    rows = [_html_row(fact, "td", _HTML_CELL, align="left") for fact in facts]
    return [f'<table style="{_HTML_TABLE}">', *rows, "</table>"]


def _html_table(table: Table) -> list[str]:
    header = _html_row(table.header, "th", _HTML_HEADER_CELL, align="right")
    rows = [_html_row(cells, "td", _HTML_CELL, align="right") for cells in table.rows]
    return [f'<table style="{_HTML_TABLE}{_HTML_RULES}">', header, *rows, "</table>"]


def _html_row(cells: Sequence[str], tag: str, style: str, align: str) -> str:
    """The row's name is set to the left, and its other cells as `align` says."""
    sides = ["left"] + [align] * (len(cells) - 1)
    parts = [
        f'<{tag} style="{style}text-align:{side}">{for_html(cell)}</{tag}>'
        for cell, side in zip(cells, sides, strict=True)
    ]
    return f"<tr>{''.join(parts)}</tr>"


def _markdown_fact(label: str, text: str) -> str:
    """A fact with no label goes on from the one before."""
    if not label:
        return f"  - {for_markdown(text)}"
    return f"- **{label}:** {for_markdown(text)}"


def _markdown_table(table: Table) -> str:
    alignment = "|:--" + "|--:" * (len(table.header) - 1) + "|"
    rows = [_markdown_row(cells) for cells in table.rows]
    return "\n".join([_markdown_row(table.header), alignment, *rows])


def _markdown_row(cells: Sequence[str]) -> str:
    return "| " + " | ".join(map(for_markdown, cells)) + " |"


def _latex_facts(facts: Sequence[tuple[str, str]]) -> list[str]:
    return _latex_tabular(r"@{}lp{0.78\linewidth}@{}", [_latex_row(fact) for fact in facts])


def _latex_table(table: Table) -> list[str]:
    """The columns that would run off the page continue in a table below."""
    every_row = [table.header, *table.rows]
    widths = [max(map(_points, column)) for column in zip(*every_row, strict=True)]
    lines = []
    for columns in _columns_that_fit(widths, _LATEX_GAP, _LATEX_PAGE):
        header, *rows = (_latex_row([cells[c] for c in columns]) for cells in every_row)
        alignment = "l" + "r" * (len(columns) - 1)
        lines += _latex_tabular(alignment, [r"\hline", header, r"\hline", *rows, r"\hline"])
    return lines


def _points(text: str) -> int:
    """About how wide the text is in 10-point type."""
    return sum(3 if character in " .,:()[]-il" else 5 for character in text)


def _latex_tabular(alignment: str, body: Sequence[str]) -> list[str]:
    """A tabular as a paragraph of its own."""
    return [r"\medskip\noindent\begin{tabular}{" + alignment + "}", *body, r"\end{tabular}", ""]


def _latex_row(cells: Sequence[str]) -> str:
    return " & ".join(map(for_latex, cells)) + r" \\"
