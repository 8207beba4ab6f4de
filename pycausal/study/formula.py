"""Read `outcome ~ treatment | covariates`, with R's spellings.

Each column's name is replaced by a plain alias before formulaic sees it, so that any name works
and the columns that a formula uses are known exactly.
"""

import keyword
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pycausal._errors import FormulaError, nearest, warn
from pycausal.study import transforms

_TOKEN = re.compile(
    r"""(?P<quoted>`[^`]*`|Q\(\s*(?:"[^"]*"|'[^']*')\s*\))
      | (?P<string>"[^"]*"|'[^']*')
      | (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.]))
      | (?P<name>[\w.]+)
      | (?P<space>\s+)
      | (?P<mark>\*\*|[=!<>]=|.)""",
    re.VERBOSE | re.DOTALL,
)
_ALIAS = re.compile(r"pc(\d+)[tv]_")
_CONSTANTS = {"TRUE": "True", "FALSE": "False", "T": "True", "F": "False", "NULL": "None"}
_SHAPE = 'A formula is "outcome ~ treatment | covariates", such as "y ~ treat | x1 + x2".'


@dataclass(frozen=True)
class Terms:
    """One part of a formula.

    In `code`, column i is `pc<i>t_` where it stands as a term and `pc<i>v_` inside a call.
    """

    text: str
    code: str
    columns: tuple[str, ...]
    outside: Mapping[str, Any]
    factors: frozenset[str] = frozenset()

    @property
    def is_plain(self) -> bool:
        """Is it a sum of columns?"""
        return bool(re.fullmatch(r"(\s*pc\d+t_\s*(\+(?=.)|$))*", self.code))

    def readable(self, code: str) -> str:
        """Put the user's names back."""
        named = _ALIAS.sub(lambda match: self.columns[int(match[1])], code)
        return re.sub(r"\[T\.(.*?)\]", r"[\1]", named)


@dataclass(frozen=True)
class Formula:
    text: str
    outcomes: tuple[Terms, ...]
    treatment: Terms
    covariates: str | None


def _tokens(text: str) -> Iterator[tuple[str, str]]:
    for match in _TOKEN.finditer(text):
        yield str(match.lastgroup), match[0]


def split(text: str, separator: str) -> list[str]:
    """Split at a mark that is outside brackets and quotes."""
    parts, depth = [""], 0
    for kind, token in _tokens(text):
        if kind == "mark":
            if token in "`\"'":
                raise FormulaError(f"{text.strip()!r} has an unmatched {token}. Close it.")
            depth += (token in "([{") - (token in ")]}")
            if depth < 0:
                break
            if token == separator and not depth:
                parts.append("")
                continue
        parts[-1] += token
    if depth:
        raise FormulaError(f"The brackets in {text.strip()!r} do not match. Close each one.")
    return [part.strip() for part in parts]


def quote(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def unwrap_factor(text: str) -> tuple[str, bool]:
    """Strip C(...) or factor(...) from around a single name."""
    match = re.fullmatch(r"(?:C|factor|as\.factor)\(\s*(`[^`]*`|[\w.]+)\s*\)", text)
    return (match[1], True) if match else (text, False)


def parse_formula(text: str, names: Collection[str], context: Mapping[str, Any]) -> Formula:
    if not isinstance(text, str):
        raise FormulaError(f"The formula must be a string, not {type(text).__name__}. {_SHAPE}")
    sides = split(text, "~")
    if len(sides) != 2 or not all(sides):
        raise FormulaError(f"{text!r} needs one ~, with something on each side. {_SHAPE}")
    treatment, *after = split(sides[1], "|")
    if len(after) > 1 or not all([treatment, *after]):
        raise FormulaError(
            f"{text!r} may have one |, with terms on each side. {_SHAPE} For fixed effects, put "
            "C(group) among the covariates; for clustered errors, pass cluster=."
        )
    if any(len(split(treatment, mark)) > 1 for mark in "+-*:/"):
        first, *others = re.split(r"\s*[-+*:/]\s*", treatment)
        rest = " + ".join([*others, *after])
        raise FormulaError(
            f"{treatment!r} is more than one treatment. Covariates go after a bar: "
            f'"{sides[0]} ~ {first} | {rest}". Put backticks around a name with such marks in it.'
        )
    bound = re.fullmatch(r"cbind\((.*)\)", sides[0], re.DOTALL)
    outcomes = split(bound[1], ",") if bound else split(sides[0], "+")
    for outcome in outcomes:
        if not outcome or any(len(split(outcome, mark)) > 1 for mark in "-*:/^|"):
            raise FormulaError(
                f"The outcome {sides[0]!r} is unclear. Wrap arithmetic as I({sides[0]}); "
                "y1 + y2 is a vector outcome."
            )
    parsed = Formula(
        text,
        tuple(parse_terms(outcome, names, context) for outcome in outcomes),
        parse_terms(unwrap_factor(treatment)[0], names, context),
        after[0] if after else None,
    )
    parts = (*parsed.outcomes, parsed.treatment)
    if not all(part.columns for part in parts):
        raise FormulaError(f"The outcome and the treatment in {text!r} must each name a column.")
    if len({(part.code, part.columns) for part in parts}) < len(parts):
        raise FormulaError(f"{text!r} uses one column twice as outcome or treatment.")
    return parsed


def parse_terms(
    text: str, names: Collection[str], context: Mapping[str, Any], rest: Sequence[str] | None = None
) -> Terms:
    """Read a right-hand side. A dot stands for the columns in `rest`."""
    text = text.strip().removeprefix("~").strip()
    if len(split(text, "~")) > 1 or len(split(text, "|")) > 1:
        raise FormulaError(f'{text!r} must be terms alone, such as "x1 + x2", with no ~ or |.')
    tokens = [(kind, token) for kind, token in _tokens(text) if kind != "space"]
    columns: list[str] = []
    outside: dict[str, Any] = {}
    factors: set[str] = set()
    calls: list[str] = []  # per open bracket: its function, or "" for a plain group
    code: list[str] = []

    def alias(name: str) -> str:
        if name not in names:
            raise FormulaError(_unknown_column(name, text, names))
        if name not in columns:
            columns.append(name)
        if calls and calls[-1] in transforms.FACTORS:
            factors.add(name)
        return f"pc{columns.index(name)}{'v' if any(calls) else 't'}_"

    def from_outside(token: str, called: bool) -> str:
        head, _, attribute = token.partition(".")
        if head == "np" or (called and token in transforms.NAMES) or head == "contr":
            return token if head in ("np", "contr") else transforms.NAMES[token]
        if called and attribute and token.rpartition(".")[0] in names:
            return f"{alias(token.rpartition('.')[0])}.{token.rpartition('.')[2]}"
        if head in context:
            outside[head] = context[head]
            return token
        if token == "Surv":
            raise FormulaError("Censored outcomes are not supported. Use an outcome that is whole.")
        if called:
            raise FormulaError(
                f"{token}() in {text!r} is not a known function.{nearest(token, transforms.NAMES)} "
                "Define it before the call, or make the column beforehand."
            )
        raise FormulaError(_unknown_column(token, text, names))

    for position, (kind, token) in enumerate(tokens):
        before_kind, before = tokens[position - 1] if position else ("", "")
        after = tokens[position + 1][1] if position + 1 < len(tokens) else ""
        inside = any(calls)
        if kind != "mark" and before_kind not in ("", "mark") and not inside:
            raise FormulaError(
                f"{before} {token} in {text!r} needs a + between, or backticks if it is one "
                f"name: `{before} {token}`."
            )
        if kind == "quoted":
            code.append(alias(token[1:-1] if token[0] == "`" else token[2:-1].strip()[1:-1]))
        elif token == "." and not inside and rest is not None:
            code.append(f"({' + '.join(map(alias, rest)) or '1'})")
        elif kind == "name" and inside and (after == "=" or before == ")"):
            code.append(token)
        elif kind == "name" and after != "(" and (token in names or not inside):
            code.append(alias(token))
        elif kind == "name" and (token in _CONSTANTS or keyword.iskeyword(token)):
            code.append(_CONSTANTS.get(token, token))
        elif kind == "name":
            code.append(from_outside(token, after == "("))
        elif token in ("(", "{"):
            calls.append("I" if token == "{" else before if before_kind == "name" else "")
            code.append("I(" if token == "{" else "(")
        elif token in (")", "}"):
            calls.pop()
            code.append(")")
        elif token in ("^", "**"):
            if not inside and before_kind in ("name", "quoted"):
                warn(
                    f"{before}{token}{after} in a formula is just {before}, as in R. "
                    f"For a power, write I({before}^{after})."
                )
            code.append("**")
        elif token == "|" and not inside:
            raise FormulaError(
                f"{text!r} has a random effect, and there are none here. Put C(group) among the "
                'covariates, or pass cluster="group".'
            )
        elif token == "+" and not inside and (before in ("", "+") or not after):
            raise FormulaError(f"{text!r} has a + with no term beside it.")
        else:
            code.append(token)
    joined = re.sub(r"(?<=\w) \(", "(", " ".join(code))
    return Terms(text, joined, tuple(columns), outside, frozenset(factors))


def foreign_names(terms: Terms) -> list[str]:
    """What the terms use besides columns, literals and the built-in functions."""
    tokens = [(kind, token) for kind, token in _tokens(terms.code) if kind != "space"]
    allowed = {*transforms.NAMES.values(), "True", "False", "None", "np.where", "np.pi"}
    foreign = list(terms.outside)
    for (kind, token), (next_kind, after) in zip(tokens, [*tokens[1:], ("", "")], strict=True):
        if kind == "name":
            is_ufunc = token.startswith("np.") and isinstance(vars(np).get(token[3:]), np.ufunc)
            is_contrast = re.fullmatch(r"contr\.(treatment|sum|helmert|poly|diff)", token)
            known = token in allowed or _ALIAS.fullmatch(token) or is_ufunc or is_contrast
            foreign += (
                [] if known or (after == "=" and token.isidentifier()) else [terms.readable(token)]
            )
        # Python would read escapes, comments and adjoining quotes otherwise than we do.
        elif kind == "quoted" or "\\" in token or token == "#" or kind == next_kind == "string":
            foreign.append(token)
    return foreign


def _unknown_column(name: str, text: str, names: Collection[str]) -> str:
    hint = nearest(name, names)
    for column in names:
        if name in column and not column.isidentifier() and column in text:
            hint = f" Put backticks around the whole name: `{column}`."
    where = "" if name == text.strip() else f" in {text!r}"
    return f"{name!r}{where} is not a column of the data.{hint}"
