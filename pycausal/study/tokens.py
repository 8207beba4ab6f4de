"""Cut the text of a formula into tokens, and split it where a mark is outside brackets."""

import re
import unicodedata
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from pycausal._errors import FormulaError

_TOKEN = re.compile(
    r"""(?P<quoted>`[^`]*`|Q\(\s*(?:"[^"]*"|'[^']*')\s*\))
      | (?P<string>"[^"]*"|'[^']*')
      | (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.]))
      | (?P<name>[\w.]+)
      | (?P<space>\s+)
      | (?P<mark>\*\*|[=!<>]=|.)""",
    re.VERBOSE | re.DOTALL,
)
_QUOTES = ("`", '"', "'")
_OPENING_BRACKETS = ("(", "[", "{")
_CLOSING_BRACKETS = (")", "]", "}")
_NESTING = frozenset(_QUOTES + _OPENING_BRACKETS + _CLOSING_BRACKETS)


class Token(NamedTuple):
    """A piece of a formula.

    Its kind is "quoted" for a column written as `a b` or Q("a b"), and otherwise "string",
    "number", "name", "space" or "mark". As in R, a name may hold dots.
    """

    kind: str
    text: str


# What stands before the first token and after the last.
EDGE = Token(kind="", text="")


@lru_cache  # a formula's text is split at many marks
def _tokens(text: str) -> tuple[Token, ...]:
    # An accent that is a code point of its own belongs to its name, though \w does not match it.
    masked = "".join("_" if unicodedata.category(char)[0] == "M" else char for char in text)
    matches = _TOKEN.finditer(masked)
    return tuple(Token(str(each.lastgroup), text[each.start() : each.end()]) for each in matches)


def with_neighbours(text: str) -> Iterator[tuple[Token, Token, Token]]:
    """Each token that is not a space, as (the one before, itself, the one after)."""
    tokens = [token for token in _tokens(text) if token.kind != "space"]
    padded = [EDGE, *tokens, EDGE]
    return zip(padded[:-2], tokens, padded[2:], strict=True)


def split(text: str, separator: str) -> list[str]:
    """Split at a mark that is outside brackets and quotes."""
    if separator not in text and _NESTING.isdisjoint(text):
        return [text.strip()]
    parts = [""]
    depth = 0
    for token in _tokens(text):
        # A quote that is closed is part of a longer token.
        if token.text in _QUOTES:
            raise FormulaError(f"{text.strip()!r} has an unmatched {token.text}. Close it.")
        if token.text in _OPENING_BRACKETS:
            depth += 1
        elif token.text in _CLOSING_BRACKETS:
            depth -= 1
        if depth < 0:
            break
        if token.text == separator and depth == 0:
            parts.append("")
        else:
            parts[-1] += token.text
    if depth != 0:
        raise FormulaError(f"The brackets in {text.strip()!r} do not match. Close each one.")
    return [part.strip() for part in parts]


def has_outer_mark(text: str, marks: str) -> bool:
    """Is one of these characters outside brackets and quotes?"""
    return any(len(split(text, mark)) > 1 for mark in marks)
