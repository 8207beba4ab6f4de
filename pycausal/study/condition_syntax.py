"""Read a condition in the spelling of R, Stata or pandas into Python's syntax tree.

A formula's terms keep Python's precedence, in which & binds tighter than a comparison. Here & and |
become `and` and `or`, so that `age > 50 & sex == 1` means what it seems to.
"""

import ast
import re
from collections.abc import Collection

from pycausal._errors import FormulaError
from pycausal.study.formula import quote
from pycausal.study.tokens import Token, split, with_neighbours

# Runs of tokens and Python's word for each. A run comes before any that it starts with.
_OPERATORS = {
    ("%", "in", "%"): "in",
    ("%", "/", "%"): "//",
    ("%", "%"): "%",
    ("/", "/"): "//",
    ("&", "&"): "and",
    ("|", "|"): "or",
    ("~", "="): "!=",
    ("&",): "and",
    ("|",): "or",
    ("!",): "not",
    ("~",): "not",
    ("^",): "**",
    (":",): "@",  # R's 1:3 borrows an operator that has no other use here
    ("$",): ".",
    ("and",): "and",
    ("or",): "or",
    ("not",): "not",
    ("in",): "in",
}
_WHOLE_NUMBER = re.compile(r"(\d+(?:_\d+)*)L?")


def parse_condition(text: str, names: Collection[str]) -> ast.expr:
    """The tree of the text. `names` are the data's columns.

    Each `ast.Name` is as the user wrote it, with its dots, its backticks or pandas' leading @.
    """
    split(text, ",")  # for its errors about unmatched brackets and quotes
    tokens = [token for _, token, _ in with_neighbours(text)]
    code, written = _as_python(tokens)
    try:
        tree = ast.parse(code, mode="eval").body
    except SyntaxError:
        if Token(kind="mark", text="=") in tokens:
            raise single_equals(text) from None
        raise _unreadable(text, names) from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = written.get(node.id, node.id)
    return tree


def _as_python(tokens: list[Token]) -> tuple[str, dict[str, str]]:
    """Python's code, and the name that each alias in it stands for."""
    texts = [token.text for token in tokens]
    pieces: list[str] = []
    written: dict[str, str] = {}
    position = 0
    while position < len(tokens):
        run = _operator_at(texts, position)
        if run:
            pieces.append(_OPERATORS[run])
            position += len(run)
            continue
        token = tokens[position]
        position += 1
        if token.text == "@" and position < len(tokens):
            token = Token(kind="name", text=f"@{texts[position]}")
            position += 1
        is_argument_name = texts[position : position + 1] == ["="]
        follows_dollar = pieces[-1:] == ["."]
        whole_number = _WHOLE_NUMBER.fullmatch(token.text)
        is_attribute = token.text.startswith(".") and token.text != "."
        if token.kind == "string":
            pieces.append(repr(token.text[1:-1]))
        elif whole_number:
            pieces.append(str(int(whole_number[1])))
        elif token.kind in ("number", "mark") or is_attribute or follows_dollar:
            pieces.append(token.text)
        elif is_argument_name:
            pieces.append(token.text.replace(".", "_"))
        else:
            alias = f"pc{len(written)}_"
            written[alias] = token.text
            pieces.append(alias)
    # Python would drop all that follows a comment's mark, and ? is never valid.
    return " ".join("?" if piece == "#" else piece for piece in pieces), written


def _operator_at(texts: list[str], position: int) -> tuple[str, ...]:
    for run in _OPERATORS:
        if tuple(texts[position : position + len(run)]) == run:
            return run
    return ()


def single_equals(text: str) -> FormulaError:
    return FormulaError(
        f'The subset {text!r} has a single =. Write == to compare, as in "sex == 1", and >= or '
        "<= for a bound."
    )


def _unreadable(text: str, names: Collection[str]) -> FormulaError:
    remedy = backtick_hint(text, names)
    if not remedy:
        remedy = ' Write comparisons joined by & or |, such as "age > 50 & sex == 1".'
    return FormulaError(f"The subset {text!r} cannot be read.{remedy}")


def backtick_hint(text: str, names: Collection[str]) -> str:
    """Advice for a column whose name is in the text, but would be cut into several tokens."""
    for name in sorted(names, key=len, reverse=True):
        is_one_token = re.fullmatch(r"[\w.]*", name)
        if not is_one_token and name in text and quote(name) not in text:
            return f" Put backticks around the whole name: {quote(name)}."
    return ""
