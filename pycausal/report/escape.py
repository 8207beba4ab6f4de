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
    "\N{EN DASH}": "--",
    "\N{EM DASH}": "---",
    "\N{LEFT SINGLE QUOTATION MARK}": "{`}",
    "\N{RIGHT SINGLE QUOTATION MARK}": "'",
    "\N{LEFT DOUBLE QUOTATION MARK}": "{``}",
    "\N{RIGHT DOUBLE QUOTATION MARK}": "''",
    "\N{NO-BREAK SPACE}": "~",
    "…": r"\ldots{}",
    "£": r"\pounds{}",
    "€": r"\texteuro{}",
    "§": r"\S{}",
    "†": r"\dag{}",
}
_MATH_SIGNS = {
    "≥": r"\geq",
    "≤": r"\leq",
    "≠": r"\neq",
    "≈": r"\approx",
    "±": r"\pm",
    "·": r"\cdot",
    "→": r"\rightarrow",
    "∞": r"\infty",
    "°": r"^\circ",
    "²": "^2",
    "³": "^3",
    "₂": "_2",
    "\N{MICRO SIGN}": r"\mu",
    "\N{MINUS SIGN}": "-",
    "\N{MULTIPLICATION SIGN}": r"\times",
    "\N{GREEK SMALL LETTER OMICRON}": "o",
    "\N{GREEK SMALL LETTER LAMDA}": r"\lambda",
    "\N{GREEK CAPITAL LETTER LAMDA}": r"\Lambda",
}
# LaTeX has a command for these Greek letters, under their Unicode names.
_GREEK = re.compile(
    r"GREEK (?:SMALL LETTER (?P<small>\w+)|"
    r"CAPITAL LETTER (?P<capital>GAMMA|DELTA|THETA|XI|PI|SIGMA|PHI|PSI|OMEGA))"
)
# Combining accents, and the LaTeX commands that put them on a letter.
_LATEX_ACCENTS = {
    "\N{COMBINING GRAVE ACCENT}": r"\`",
    "\N{COMBINING ACUTE ACCENT}": r"\'",
    "\N{COMBINING CIRCUMFLEX ACCENT}": r"\^",
    "\N{COMBINING TILDE}": r"\~",
    "\N{COMBINING DIAERESIS}": r"\"",
    "\N{COMBINING RING ABOVE}": r"\r",
    "\N{COMBINING CARON}": r"\v",
    "\N{COMBINING CEDILLA}": r"\c",
}
# Unicode's categories of control characters, line separators and paragraph separators.
_CONTROL_CATEGORIES = ("Cc", "Zl", "Zp")
_MARKDOWN_MARKS = re.compile(r"([\\`*_\[\]|$#~])")
_FORMULA_STARTS = ("=", "+", "-", "@")
_LONGEST_PLOT_TEXT = 70  # characters
_ELLIPSIS = " ..."


def one_line(text: str) -> str:
    """Replace line breaks, terminal escapes and other control characters with spaces."""
    return "".join(map(_space_if_control, text))


def _space_if_control(character: str) -> str:
    if unicodedata.category(character) in _CONTROL_CATEGORIES:
        return " "
    return character


def for_html(text: str) -> str:
    # A notebook typesets what stands between two dollar signs in one text node.
    return html.escape(one_line(text)).replace("$", "<span>$</span>")


def for_markdown(text: str) -> str:
    """Escape HTML, which Markdown lets through, and put a backslash before Markdown's own marks."""
    without_html = html.escape(one_line(text), quote=False)
    return _MARKDOWN_MARKS.sub(r"\\\1", without_html)


def for_latex(text: str) -> str:
    """ASCII that any LaTeX engine compiles. A letter that it lacks is shown by its code point."""
    composed = unicodedata.normalize("NFC", one_line(text))
    return "".join(map(_latex_character, composed))


def _latex_character(character: str) -> str:
    if character in _LATEX:
        return _LATEX[character]
    if character.isascii():
        return character
    if character in _MATH_SIGNS:
        return f"${_MATH_SIGNS[character]}$"
    greek = _GREEK.fullmatch(unicodedata.name(character, ""))
    if greek and "\u0391" <= character <= "\u03c9":
        command = greek["small"].lower() if greek["small"] else greek["capital"].title()
        return f"$\\{command}$"
    decomposed = unicodedata.normalize("NFD", character)
    letter = decomposed[0]
    accent = decomposed[1:]
    if letter.isascii() and letter.isalpha() and accent in _LATEX_ACCENTS:
        return _LATEX_ACCENTS[accent] + "{" + letter + "}"
    return f"(U+{ord(character):04X})"


def for_plot(text: object) -> str:
    """Keep matplotlib from reading mathematics, or hiding a legend entry that starts with _."""
    plain = one_line(str(text)).replace("$", r"\$")
    if len(plain) > _LONGEST_PLOT_TEXT:
        plain = plain[: _LONGEST_PLOT_TEXT - len(_ELLIPSIS)] + _ELLIPSIS
    if plain.startswith("_"):
        return f" {plain}"
    return plain


def for_spreadsheet(table: pd.DataFrame) -> str:
    """CSV in which no label can be taken for a spreadsheet formula."""
    safe = table.astype(object).map(_spreadsheet_cell).rename(columns=_spreadsheet_cell)
    return str(safe.to_csv(index=False, lineterminator="\n"))


def _spreadsheet_cell(value: object) -> object:
    if isinstance(value, str) and value.lstrip().startswith(_FORMULA_STARTS):
        return f"'{value}"
    return value
