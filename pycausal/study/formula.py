"""Read `outcome ~ treatment | covariates`, with R's spellings.

Each column's name is replaced by a plain alias before formulaic sees it, so that any name works
and the columns that a formula uses are known exactly.
"""

import keyword
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pycausal import _hints
from pycausal._errors import FormulaError, nearest, warn
from pycausal.study import transforms
from pycausal.study.tokens import EDGE, Token, has_outer_mark, split, with_neighbours

# Column i is `pc<i>t_` where it stands as a term, and `pc<i>v_` as a value inside a call.
ALIAS = re.compile(r"pc(?P<position>\d+)(?P<use>[tv])_")
AS_TERM = "t"
AS_VALUE = "v"

_SUM_OF_COLUMNS = re.compile(r"(\s*pc\d+t_\s*(\+(?=.)|$))*")
_R_CONSTANTS = {"TRUE": "True", "FALSE": "False", "T": "True", "F": "False", "NULL": "None"}
_SHAPE = 'A formula is "outcome ~ treatment | covariates", such as "y ~ treat | x1 + x2".'

# With NumPy's elementwise functions, these are all the names that a saved formula may use.
_BUILT_IN_NAMES = {*transforms.NAMES.values(), "True", "False", "None", "np.where", "np.pi"}
_BUILT_IN_CONTRAST = re.compile(r"contr\.(treatment|sum|helmert|poly|diff)")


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
    """

    text: str
    code: str
    columns: tuple[str, ...]
    outside: Mapping[str, object]
    factors: frozenset[str] = frozenset()

    @property
    def is_plain(self) -> bool:
        """Is it a sum of columns?"""
        return bool(_SUM_OF_COLUMNS.fullmatch(self.code))

    @property
    def has_offset(self) -> bool:
        return any(is_offset(term) for term in split(self.code, "+"))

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
    if bare_treatment not in names:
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
    if not has_outer_mark(treatment, "+-*:/"):
        return
    first, *others = re.split(r"\s*[-+*:/]\s*", treatment)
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
        if not outcome or has_outer_mark(outcome, "-*:/^|"):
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
    translator = _Translator(text=text, names=names, context=context, rest=rest)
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
    )


@dataclass
class _Translator:
    """Turns tokens into formulaic's code from left to right, and records what they use."""

    text: str
    names: Collection[str]
    context: Mapping[str, object]
    rest: Sequence[str] | None
    columns: list[str] = field(default_factory=list)
    outside: dict[str, object] = field(default_factory=dict)
    factors: set[str] = field(default_factory=set)
    # For each bracket that is open: its function, or "" if it only groups.
    open_brackets: list[str] = field(default_factory=list)

    @property
    def in_call(self) -> bool:
        """Inside a call the marks are arithmetic. Outside they combine terms."""
        return any(self.open_brackets)

    def translate(self, before: Token, token: Token, after: Token) -> str:
        self._check_offset(before, token, after)
        if not self.in_call:
            self._check_between_terms(before, token, after)
        if token.kind == "quoted":
            return self._alias(_unquoted(token.text), _is_first_argument(before, after))
        if token.kind == "name":
            return self._name(before, token.text, after)
        if token.kind == "mark":
            return self._mark(before, token.text)
        return token.text

    def _check_offset(self, before: Token, token: Token, after: Token) -> None:
        """An offset is a whole term: in a product or a call it has no meaning."""
        opens = token.text == "offset" and after.text == "("
        closes = token.text == ")" and self.open_brackets == ["offset"]
        opens_badly = opens and (self.open_brackets or before.text not in ("", "+"))
        closes_badly = closes and after.text not in ("", "+", "-")
        if opens_badly or closes_badly:
            raise FormulaError(
                f"offset() in {self.text!r} must be a term of its own, added outside any "
                'brackets, as in "x + offset(log(t))". Put any arithmetic inside it.'
            )

    def _check_between_terms(self, before: Token, token: Token, after: Token) -> None:
        """Catch the slips that can be made only outside a call."""
        if before != EDGE and before.kind != "mark" and token.kind != "mark":
            both = f"{before.text} {token.text}"
            raise FormulaError(
                f"{both} in {self.text!r} needs a + between, or backticks if it is one "
                f"name: `{both}`."
            )
        if token.text in ("^", "**") and before.kind in ("name", "quoted"):
            warn(
                f"{before.text}{token.text}{after.text} in a formula is just {before.text}, as "
                f"in R. For a power, write I({before.text}^{after.text})."
            )
        if token.text == "#":
            raise FormulaError(f"For Stata's x#z in {self.text!r} write x:z, and for x##z, x * z.")
        if token.text in ("[", "]"):
            raise FormulaError(f"{self.text!r} has square brackets. Group terms with round ones.")
        if token.text == "|":
            raise FormulaError(
                f"{self.text!r} has a random effect, and there are none here. Put C(group) among "
                'the covariates, or pass cluster="group".'
            )
        if token.text == "+" and (EDGE in (before, after) or before.text == "+"):
            raise FormulaError(f"{self.text!r} has a + with no term beside it.")

    def _mark(self, before: Token, mark: str) -> str:
        if mark == "{":  # {x + z} is short for I(x + z)
            self.open_brackets.append("I")
            return "I("
        if mark == "(":
            if before.kind == "name":
                self.open_brackets.append(before.text)
            else:
                self.open_brackets.append("")
            return "("
        if mark in (")", "}"):
            if not self.open_brackets:
                raise FormulaError(f"The brackets in {self.text!r} do not match. Close each one.")
            self.open_brackets.pop()
            return ")"
        if mark == "^":
            return "**"
        return mark

    def _name(self, before: Token, name: str, after: Token) -> str:
        if name == "." and not self.in_call and self.rest is not None:
            return self._sum_of(self.rest)
        is_argument_name = after.text == "="  # as df in ns(x, df=3)
        follows_bracket = before.text == ")"  # as .abs in I((x - z).abs())
        if self.in_call and is_argument_name:
            return name.replace(".", "_")
        if self.in_call and follows_bracket:
            return name
        is_called = after.text == "("
        prefix, _, column = name.partition(".")
        if name not in self.names and column in self.names and not is_called:
            if prefix == "i":  # as in Stata
                self.factors.add(column)
                return f"C({self._alias(column).replace(AS_TERM, AS_VALUE)})"
            if prefix == "c":
                return self._alias(column)
        # A term must be a column. Inside a call, a column hides anything else of its name.
        if not is_called and (name in self.names or not self.in_call):
            return self._alias(name, _is_first_argument(before, after))
        if name == "Inf" and name not in self.context:
            return "1e999"
        if name in _R_CONSTANTS:
            return _R_CONSTANTS[name]
        if keyword.iskeyword(name):
            return name
        return self._function_or_variable(name, is_called)

    def _sum_of(self, columns: Sequence[str]) -> str:
        if not columns:
            return "(1)"
        return f"({' + '.join(self._alias(name) for name in columns)})"

    def _alias(self, name: str, is_alone: bool = False) -> str:
        """`is_alone` if the column is the whole first argument of any call around it."""
        if name not in self.names:
            raise self._unknown_column(name)
        if name not in self.columns:
            self.columns.append(name)
        if is_alone and self.open_brackets and self.open_brackets[-1] in transforms.FACTORS:
            self.factors.add(name)
        use = AS_VALUE if self.in_call else AS_TERM
        return f"pc{self.columns.index(name)}{use}_"

    def _function_or_variable(self, name: str, is_called: bool) -> str:
        """Look among the built-in names, then a column's methods, then the user's own names."""
        head, _, attribute = name.partition(".")
        if head in ("np", "contr"):
            return name
        is_users = name in transforms.YIELDING and callable(self.context.get(name))
        if is_called and name in transforms.NAMES and not is_users:
            return transforms.NAMES[name]
        column, _, method = name.rpartition(".")
        if is_called and attribute and column in self.names:
            return f"{self._alias(column)}.{method}"
        if head in self.context:
            self.outside[head] = self.context[head]
            return name
        if name == "Surv":
            raise FormulaError("Censored outcomes are not supported. Use an outcome that is whole.")
        if is_called:
            raise FormulaError(
                f"{name}() in {self.text!r} is not a known function. {_instead(name)}"
            )
        raise self._unknown_column(name)

    def _unknown_column(self, name: str) -> FormulaError:
        hint = nearest(name, self.names)
        for column in self.names:
            if name in column and not column.isidentifier() and column in self.text:
                hint = f" Put backticks around the whole name: `{column}`."
        if name == self.text:
            return FormulaError(f"{name!r} is not a column of the data.{hint}")
        return FormulaError(f"{name!r} in {self.text!r} is not a column of the data.{hint}")


def _instead(function: str) -> str:
    if function in _hints.FUNCTIONS:
        return _hints.FUNCTIONS[function]
    if isinstance(vars(np).get(function), np.ufunc):
        return f"Write np.{function}(x)."
    # Other programs' functions differ from ours by a letter or a prefix, and slips by a lost one.
    long_names = [name for name in transforms.NAMES if len(name) > max(len(function), 2)]
    hint = nearest(function, long_names)
    return f"{hint} Define it before the call, or make the column beforehand.".lstrip()


def _is_first_argument(before: Token, after: Token) -> bool:
    return before.text == "(" and after.text in (")", ",")


def _unquoted(quoted: str) -> str:
    """The name in `a b` or Q("a b")."""
    if quoted.startswith("Q("):
        quoted = quoted.removeprefix("Q(").removesuffix(")").strip()
    return quoted[1:-1]


def foreign_names(terms: Terms) -> list[str]:
    """What the terms use besides columns, literals and the built-in functions.

    A saved monitor's formula is evaluated only if this is empty, so that a file cannot run code.
    """
    foreign = list(terms.outside)
    for _, token, after in with_neighbours(terms.code):
        if token.kind == "name":
            is_argument_name = after.text == "=" and token.text.isidentifier()
            if not (is_argument_name or _is_built_in(token.text)):
                foreign.append(terms.readable(token.text))
        elif _python_may_read_otherwise(token, after):
            foreign.append(token.text)
    return foreign


def _is_built_in(name: str) -> bool:
    if name in _BUILT_IN_NAMES or ALIAS.fullmatch(name) or _BUILT_IN_CONTRAST.fullmatch(name):
        return True
    return name.startswith("np.") and isinstance(vars(np).get(name.removeprefix("np.")), np.ufunc)


def _python_may_read_otherwise(token: Token, after: Token) -> bool:
    """Escapes, comments and adjoining quotes could hide a name from the tokens, not from Python."""
    has_escape = "\\" in token.text
    starts_comment = token.text == "#"
    quotes_adjoin = token.kind == "string" and after.kind == "string"
    return token.kind == "quoted" or has_escape or starts_comment or quotes_adjoin
