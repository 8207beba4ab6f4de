"""Turn the tokens of a formula's terms, in R's or Stata's spelling, into formulaic's code.

Each column's name is replaced by a plain alias before formulaic sees it, so that any name works
and the columns that a formula uses are known exactly.
"""

import keyword
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from pycausal import _hints
from pycausal._errors import FormulaError, nearest
from pycausal.reading.columns import header_for
from pycausal.study import transforms
from pycausal.study.tokens import EDGE, Token

# Column i is `pc<i>t_` where it stands as a term, and `pc<i>v_` as a value inside a call.
ALIAS = re.compile(r"pc(?P<position>\d+)(?P<use>[tv])_")
AS_TERM = "t"
AS_VALUE = "v"

_R_CONSTANTS = {"TRUE": "True", "FALSE": "False", "T": "True", "F": "False", "NULL": "None"}


@dataclass
class Translator:
    """Turns tokens into formulaic's code from left to right, and records what they use."""

    text: str
    names: Collection[str]
    context: Mapping[str, object]
    rest: Sequence[str] | None
    columns: list[str] = field(default_factory=list)
    outside: dict[str, object] = field(default_factory=dict)
    factors: set[str] = field(default_factory=set)
    continuous: set[str] = field(default_factory=set)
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
        if token.text == "#" and not self.in_call:
            return self._stata_product(before, after)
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
        if token.text in ("[", "]"):
            raise FormulaError(f"{self.text!r} has square brackets. Group terms with round ones.")
        if token.text == "|":
            raise FormulaError(
                f"{self.text!r} has a random effect, and there are none here. Put C(group) among "
                'the covariates, or pass cluster="group".'
            )
        if token.text == "+" and (EDGE in (before, after) or before.text == "+"):
            raise FormulaError(f"{self.text!r} has a + with no term beside it.")

    def _stata_product(self, before: Token, after: Token) -> str:
        """Stata's # is R's colon, and ## is R's star. There a bare name beside one is a factor."""
        is_bare = any(
            side.kind == "quoted" or header_for(side.text, self.names) in self.names
            for side in (before, after)
        )
        if is_bare or EDGE in (before, after) or before.text == after.text == "#":
            raise FormulaError(
                f"Each side of a # in {self.text!r} needs its kind: i.x for a factor, or c.x for "
                "a number, as in c.x##c.x. Or write x:z for x#z, and x * z for x##z."
            )
        if after.text == "#":
            return ""
        return "*" if before.text == "#" else ":"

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
        if not is_called:
            name = header_for(name, self.names)
        prefix, _, column = name.partition(".")
        if prefix in ("i", "c"):
            column = header_for(column, self.names)
        if name not in self.names and column in self.names and not is_called:
            if prefix == "i":  # as in Stata
                self.factors.add(column)
                return f"C({self._alias(column).replace(AS_TERM, AS_VALUE)})"
            if prefix == "c":
                self.continuous.add(column)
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
        name = header_for(name, self.names)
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
        if is_called and attribute and header_for(column, self.names) in self.names:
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
