"""Read `outcome ~ treatment | covariates` into its parts."""

import ast
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce

import pandas as pd
from pandas.api import types

from pycausal import _limits
from pycausal._errors import FormulaError
from pycausal._types import Unchecked
from pycausal.reading.columns import header_for
from pycausal.reading.precision import is_fraction
from pycausal.study.tokens import has_outer_mark, split, with_neighbours
from pycausal.study.transforms import CHOICES, GAP_FILLS, GAP_TESTS
from pycausal.study.translation import ALIAS, AS_TERM, Translator

_SUM_OF_COLUMNS = re.compile(r"(\s*pc\d+t_\s*(\+(?=.)|$))*")
_MAY_FILL_GAPS = re.compile(rf"\b({'|'.join(GAP_TESTS + GAP_FILLS + CHOICES)})\(")
_SHAPE = 'A formula is "outcome ~ treatment | covariates", such as "y ~ treat | x1 + x2".'


@dataclass(frozen=True)
class Terms:
    """One part of a formula.

    Attributes
    ----------
    text
        As the user wrote it.
    code
        As formulaic reads it, with an `ALIAS` for each column.
    columns
        The columns that it uses, in the order of their aliases.
    outside
        The user's own variables and functions that it uses.
    factors
        The columns that it wraps in C() or the like.
    continuous
        The columns that it writes as Stata's c.x, whose products with themselves are powers.
    constants
        The decimals and texts in its calls, written out or in the user's variables.
    fills_gaps
        Whether it calls a function that may fill a gap, such as fillna.
    """

    text: str
    code: str
    columns: tuple[str, ...]
    outside: Mapping[str, object]
    factors: frozenset[str] = frozenset()
    continuous: frozenset[str] = frozenset()
    constants: frozenset[object] = frozenset()
    fills_gaps: bool = False

    @property
    def is_plain(self) -> bool:
        """Is it a sum of columns?"""
        return bool(_SUM_OF_COLUMNS.fullmatch(self.code))

    @property
    def has_offset(self) -> bool:
        return "offset" in self.code and any(map(is_offset, split(self.code, "+")))

    def plus(self, names: Sequence[str]) -> "Terms":
        """These terms, and one more for each of some new columns."""
        names = list(dict.fromkeys(names))
        aliases = [f"pc{len(self.columns) + place}{AS_TERM}_" for place in range(len(names))]
        return replace(
            self,
            text=" + ".join([self.text, *map(quote, names)]),
            code=" + ".join([self.code, *aliases]),
            columns=(*self.columns, *names),
        )

    def column_of(self, alias: re.Match[str]) -> str:
        """The column that a match of `ALIAS` stands for."""
        return self.columns[int(alias["position"])]

    def readable(self, code: str) -> str:
        """Put the user's names back, and write formulaic's level [T.b] as [b]."""
        named = ALIAS.sub(self.column_of, code)
        return re.sub(r"\[T\.(.*?)\]", r"[\1]", named)


@dataclass(frozen=True)
class Formula:
    """The covariates stay as text, since a dot among them depends on the other columns' roles."""

    text: str
    outcomes: tuple[Terms, ...]
    treatment: Terms
    covariates: str | None


def is_offset(code: str) -> bool:
    """Is this term an offset? The parser has seen to it that one stands alone."""
    return code.startswith("offset(")


def quote(name: str) -> str:
    """A column's name as it must be written in a formula."""
    if name.isidentifier():
        return name
    return f"`{name}`"


def unwrap_factor(text: str) -> tuple[str, bool]:
    """Strip C(...) or factor(...) from around a name or an expression, and say if it was there."""
    match = re.fullmatch(r"(?:C|factor|as\.factor)\(\s*(.*?)\s*\)", text)
    if match:
        return match[1], True
    return text, False


def parse_formula(text: str, names: Collection[str], context: Mapping[str, object]) -> Formula:
    """Read a whole formula. `names` are the data's columns, and `context` the user's variables."""
    if not isinstance(text, str):
        raise FormulaError(f"The formula must be a string, not {type(text).__name__}. {_SHAPE}")
    sides = split(text, "~")
    if len(sides) != 2 or not all(sides):
        raise FormulaError(f"{text!r} needs one ~, with something on each side. {_SHAPE}")
    left, right = sides
    treatment, covariates = _split_at_bar(right, text)
    _check_one_treatment(left, treatment, covariates)
    bare_treatment, _ = unwrap_factor(treatment)
    if header_for(bare_treatment, names) not in names:
        bare_treatment = bare_treatment.removeprefix("i.")
    formula = Formula(
        text=text,
        outcomes=tuple(parse_terms(outcome, names, context) for outcome in _split_outcomes(left)),
        treatment=parse_terms(bare_treatment, names, context),
        covariates=covariates,
    )
    parts = (*formula.outcomes, formula.treatment)
    if not all(part.columns for part in parts):
        raise FormulaError(f"The outcome and the treatment in {text!r} must each name a column.")
    if any(part.has_offset for part in parts):
        raise FormulaError(
            f"{text!r} has offset() as its outcome or treatment. Put it after the bar, as in "
            '"y ~ treat | x + offset(log(t))".'
        )
    if len({(part.code, part.columns) for part in parts}) < len(parts):
        raise FormulaError(f"{text!r} uses one column twice as outcome or treatment.")
    return formula


def _split_at_bar(right: str, text: str) -> tuple[str, str | None]:
    """The treatment, and the covariates if there are any."""
    parts = split(right, "|")
    if len(parts) > 2 or not all(parts):
        raise FormulaError(
            f"{text!r} may have one |, with terms on each side. {_SHAPE} For fixed effects, put "
            "C(group) among the covariates; for clustered errors, pass cluster=."
        )
    if len(parts) == 1:
        return parts[0], None
    return parts[0], parts[1]


def _check_one_treatment(left: str, treatment: str, covariates: str | None) -> None:
    if not has_outer_mark(treatment, "+-*:/#"):
        return
    first, *others = re.split(r"\s*[-+*:/#]+\s*", treatment)
    if covariates is not None:
        others.append(covariates)
    suggestion = f"{left} ~ {first} | {' + '.join(others)}"
    raise FormulaError(
        f"{treatment!r} is more than one treatment. Covariates go after a bar: "
        f'"{suggestion}". Put backticks around a name with such marks in it.'
    )


def _split_outcomes(left: str) -> list[str]:
    """The components of the outcome, written as y1 + y2 or cbind(y1, y2)."""
    bound = re.fullmatch(r"cbind\((.*)\)", left, re.DOTALL)
    if bound:
        arguments = bound[1]
        outcomes = split(arguments, ",")
    else:
        outcomes = split(left, "+")
    for outcome in outcomes:
        if not outcome or has_outer_mark(outcome, "-*:/^|#"):
            raise FormulaError(
                f"The outcome {left!r} is unclear. Wrap arithmetic as I({left}); "
                "y1 + y2 is a vector outcome."
            )
    return outcomes


def parse_terms(
    text: str,
    names: Collection[str],
    context: Mapping[str, object],
    rest: Sequence[str] | None = None,
) -> Terms:
    """Read a right-hand side. A dot stands for the columns in `rest`."""
    text = text.strip().removeprefix("~").strip()
    if has_outer_mark(text, "~|"):
        raise FormulaError(f'{text!r} must be terms alone, such as "x1 + x2", with no ~ or |.')
    translator = Translator(text=text, names=names, context=context, rest=rest)
    pieces = [
        translator.translate(before, token, after) for before, token, after in with_neighbours(text)
    ]
    # formulaic takes a bracket as a call only if it touches the function's name.
    code = re.sub(r"(?<=\w) \(", "(", " ".join(pieces))
    return Terms(
        text=text,
        code=code,
        columns=tuple(translator.columns),
        outside=translator.outside,
        factors=frozenset(translator.factors),
        continuous=frozenset(translator.continuous),
        constants=_constants(code, translator.outside),
        fills_gaps=bool(_MAY_FILL_GAPS.search(code)),
    )


def _constants(code: str, outside: Mapping[str, Unchecked]) -> frozenset[object]:
    values: list[object] = []
    for _, token, _ in with_neighbours(code):
        if token.kind == "number":
            values += [float(token.text), -float(token.text)]
        elif token.kind == "string":
            with suppress(SyntaxError):  # it is reported when the term is computed
                values.append(ast.literal_eval(token.text))
        elif token.kind == "name":
            head, *attributes = token.text.split(".")
            if head in outside:
                with suppress(AttributeError):  # so is this
                    values += _contents(reduce(getattr, attributes, outside[head]))
                values += _contents(outside[head])  # for a method, as in limits.get("lab")
    return frozenset(value for value in values if is_fraction(value) or isinstance(value, str))


def _contents(variable: Unchecked, depth: int = 2) -> list[object]:
    """The value itself, or those in a list or a table of them."""
    if isinstance(variable, pd.DataFrame):
        variable = variable.to_numpy() if variable.size <= _limits.LEVELS else ()
    if not (depth and types.is_list_like(variable) and isinstance(variable, Collection)):
        return [variable]
    if len(variable) > _limits.LEVELS:  # that is a column, and no list of cut-offs
        return []
    inside = variable.values() if isinstance(variable, Mapping) else variable
    return [value for each in inside for value in _contents(each, depth - 1)]
