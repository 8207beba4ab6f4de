"""Keep a user's names and labels as plain text in every format."""

import html
import re
import unicodedata

import pandas as pd

_LATEX = {
    **{mark: f"\\{mark}" for mark in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "`": r"\`{}",
    "ß": r"\ss{}",
    "ø": r"\o{}",
    "Ø": r"\O{}",
    "æ": r"\ae{}",
    "ł": r"\l{}",
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))


def one_line(text: str) -> str:
    """Replace line breaks, terminal escapes and other control characters with spaces."""
    return "".join(" " if unicodedata.category(c) in ("Cc", "Zl", "Zp") else c for c in text)


def for_html(text: str) -> str:
    # A notebook typesets what stands between two dollar signs in one text node.
    return html.escape(one_line(text)).replace("$", "<span>$</span>")


def for_markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]|$#~])", r"\\\1", html.escape(one_line(text), quote=False))


def for_latex(text: str) -> str:
    """ASCII that any LaTeX engine compiles. A letter that it lacks is shown by its code point."""

    def character(mark: str) -> str:
        if mark in _LATEX or mark.isascii():
            return _LATEX.get(mark, mark)
        base, *accents = list(unicodedata.normalize("NFD", mark))
        if base.isascii() and base.isalpha() and len(accents) == 1 and accents[0] in _ACCENTS:
            return f"\\{_ACCENTS[accents[0]]}{{{base}}}"
        return f"(U+{ord(mark):04X})"

    return "".join(map(character, unicodedata.normalize("NFC", one_line(text))))


def for_plot(text: object) -> str:
    """Keep matplotlib from reading mathematics, or hiding a legend entry that starts with _."""
    plain = one_line(str(text)).replace("$", r"\$")
    plain = plain if len(plain) <= 70 else f"{plain[:66]} ..."
    return f" {plain}" if plain.startswith("_") else plain


def for_spreadsheet(table: pd.DataFrame) -> str:
    """CSV in which no label can be taken for a spreadsheet formula."""

    def cell(value: object) -> object:
        risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if risky else value

    return str(
        table.astype(object).map(cell).rename(columns=cell).to_csv(index=False, lineterminator="\n")
    )
