"""A report's content, and its four renderings."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest

from pycausal.report.escape import for_html, for_latex, for_markdown, one_line

_WIDTH = 80
_LABEL = 13
_GAP = 3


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
        title = _wrap(self._title)
        lines = [*title, "-" * max(map(len, title))]
        for label, text in self._facts:
            lines += _wrap(text, f"{label:<{_LABEL}}", " " * _LABEL)
        for table in self._tables:
            lines += ["", *_text_table(table)]
        lines += [""] * bool(self._remarks)
        for remark in self._remarks:
            lines += _wrap(remark, rest="  ")
        return "\n".join(lines)

    __repr__ = __str__

    def to_html(self) -> str:
        """Return an HTML fragment."""

        def row(cells: Sequence[str], tag: str, extra: str = "", align: str = "right") -> str:
            style = f"padding:.15em .7em;vertical-align:top;{extra}text-align:"
            parts = [
                f'<{tag} style="{style}{align if place else "left"}">{for_html(cell)}</{tag}>'
                for place, cell in enumerate(cells)
            ]
            return f"<tr>{''.join(parts)}</tr>"

        opening = '<table style="border-collapse:collapse;margin:.8em 0;{}">'
        rule = "border-top:2px solid;border-bottom:2px solid;font-variant-numeric:tabular-nums"
        lines = ['<div style="max-width:50em">', f"<p><strong>{for_html(self._title)}</strong></p>"]
        lines += [opening.format(""), *(row(fact, "td", align="left") for fact in self._facts)]
        lines.append("</table>")
        for table in self._tables:
            lines += [opening.format(rule), row(table.header, "th", "border-bottom:1px solid;")]
            lines += [*(row(cells, "td") for cells in table.rows), "</table>"]
        lines += [f'<p style="margin:.3em 0">{for_html(remark)}</p>' for remark in self._remarks]
        return "\n".join([*lines, "</div>"])

    _repr_html_ = to_html

    def to_markdown(self) -> str:
        """Return Markdown, with pipe tables."""
        facts = [f"- **{label}:** {for_markdown(text)}" for label, text in self._facts]
        parts = [f"**{for_markdown(self._title)}**", "\n".join(facts)]
        for table in self._tables:
            lines = [f"| {' | '.join(map(for_markdown, r))} |" for r in (table.header, *table.rows)]
            lines.insert(1, "|:--" + "|--:" * (len(table.header) - 1) + "|")
            parts.append("\n".join(lines))
        return "\n\n".join(filter(None, [*parts, *map(for_markdown, self._remarks)])) + "\n"

    def to_latex(self) -> str:
        """Return a LaTeX fragment that needs no package."""

        def row(cells: Sequence[str]) -> str:
            return " & ".join(map(for_latex, cells)) + r" \\"

        lines = [rf"\noindent\textbf{{{for_latex(self._title)}}}", ""]
        if self._facts:
            lines.append(r"\medskip\noindent\begin{tabular}{@{}lp{0.78\linewidth}@{}}")
            lines += [*map(row, self._facts), r"\end{tabular}", ""]
        for table in self._tables:
            lines.append(rf"\medskip\noindent\begin{{tabular}}{{l{'r' * (len(table.header) - 1)}}}")
            lines += [r"\hline", row(table.header), r"\hline", *map(row, table.rows)]
            lines += [r"\hline", r"\end{tabular}", ""]
        for remark in self._remarks:
            lines += [rf"\smallskip\noindent {for_latex(remark)}", ""]
        return "\n".join(lines)


def _wrap(text: str, first: str = "", rest: str = "", width: int = _WIDTH) -> list[str]:
    lines = textwrap.wrap(
        one_line(text), width, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False
    )
    return lines or [first]


def _text_table(table: Table) -> list[str]:
    """Wrap long labels, and continue below with the columns that do not fit."""
    grid = [table.header, *table.rows]
    widths = [min(max(map(len, column)), 38) for column in zip(*grid, strict=True)]
    widths[0] = min(widths[0], max(24, _WIDTH - sum(widths[1:]) - _GAP * len(widths[1:])))
    groups: list[list[int]] = []
    for column in range(1, len(widths)):
        used = sum(widths[c] + _GAP for c in groups[-1]) if groups else _WIDTH
        if used + widths[column] > _WIDTH:
            groups.append([0])
        groups[-1].append(column)
    lines: list[str] = []
    for group in groups:
        lines += [""] * bool(lines)
        for cells in grid:
            wrapped = [_wrap(cells[c], width=max(widths[c], 1)) for c in group]
            for parts in zip_longest(*wrapped, fillvalue=""):
                padded = [
                    part.rjust(widths[c]) if c else part.ljust(widths[c])
                    for c, part in zip(group, parts, strict=True)
                ]
                lines.append((" " * _GAP).join(padded).rstrip())
    return lines
