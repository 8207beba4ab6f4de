"""List a formula's terms, with its products and powers multiplied out.

formulaic parses the code. Its own `:`, `*` and `**` drop a repeated variable in silence, and its
`**` tries every sequence of terms, so those three operators are defined here.
"""

import math
import operator
import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import reduce
from itertools import combinations
from typing import TYPE_CHECKING

from pycausal import _limits
from pycausal._errors import FormulaError, warn
from pycausal.study.formula import Terms, quote
from pycausal.study.tokens import split
from pycausal.study.translation import ALIAS, AS_VALUE

if TYPE_CHECKING:
    from formulaic import SimpleFormula
    from formulaic.parser.types import Factor, OrderedSet, Term

# formulaic would itself take minutes to list many more interactions than this.
_MOST_INTERACTIONS = 20_000
_MOST_COUNTED = 1e15
_POWER_OF_A_COLUMN = re.compile(r"I\((?P<base>\w+) \*\* (?P<degree>\d+)\)")
_FACTOR_OR_BASIS = re.compile(r"(C|relevel|cut|interaction|bs|ns|cr|poly)\(")


def list_terms(terms: Terms, labelled: Collection[str]) -> "SimpleFormula":
    """The terms, and an intercept. `labelled` names the columns that hold labels."""
    from formulaic import Formula
    from formulaic.parser import DefaultFormulaParser
    from formulaic.parser.types import Operator

    _limits.check(count_terms(terms.code), _MOST_INTERACTIONS, "Interactions", "Use fewer.")
    parser, products = DefaultFormulaParser(), _Products(terms, labelled)
    table = parser.operator_resolver.operator_table
    for mark, to_terms in {":": products.pairs, "*": products.cross, "**": products.power}.items():
        (usual,) = table[mark]
        binding = {"precedence": usual.precedence, "associativity": usual.associativity}
        table[mark] = [Operator(mark, arity=2, to_terms=to_terms, **binding)]
    formula = Formula(terms.code, _parser=parser)
    if any(str(term) == "1" for term in formula):
        return formula
    warn(f"Working models always have an intercept, so {terms.text!r} keeps its own.")
    return Formula(f"{terms.code} + 1", _parser=parser)


@dataclass(frozen=True)
class _Products:
    """The operators. As in formulaic, a term is a product of factors, which may be numbers."""

    terms: Terms
    labelled: Collection[str]

    def pairs(self, left: "OrderedSet", right: "OrderedSet") -> "OrderedSet":
        return type(left)(self._product(one, other) for one in left for other in right)

    def cross(self, left: "OrderedSet", right: "OrderedSet") -> "OrderedSet":
        return type(left)([*left, *right, *self.pairs(left, right)])

    def power(self, base: "OrderedSet", exponent: "OrderedSet") -> "OrderedSet":
        """The products of up to so many different terms, in formulaic's order."""
        order = " + ".join(map(str, exponent))
        if not order.isdecimal():
            raise FormulaError("outside I(), ^ takes a whole number. For a power, write I(x^0.5)")
        terms = list(base)
        if len(terms) == 1 and len(terms[0].factors) == 1:
            self._warn_of_lost_power(terms[0].factors[0], int(order))
        return type(base)(
            reduce(operator.mul, others, first)
            for place, first in enumerate(terms)
            for count in range(min(int(order), len(terms)))
            for others in combinations(terms[place + 1 :], count)
        )

    def _product(self, left: "Term", right: "Term") -> "Term":
        """A variable times itself is itself, but its square if it is written as Stata's c.x."""
        from formulaic.parser.types import Factor, Term

        factors = list(left.factors)
        for factor in right.factors:
            variable, degree = self._as_power(factor)
            for place, earlier in enumerate(factors):
                earlier_variable, earlier_degree = self._as_power(earlier)
                if variable is not None and variable == earlier_variable:
                    code = f"I({variable} ** {earlier_degree + degree})"
                    factors[place] = Factor(code, eval_method="python")
                    break
                if factor == earlier:
                    self._warn_of_lost_power(factor)
                    break
            else:
                factors.append(factor)
        return Term(factors)

    def _as_power(self, factor: "Factor") -> tuple[str | None, int]:
        """The alias and the degree, if this is a power of a column that is written as c.x."""
        power = _POWER_OF_A_COLUMN.fullmatch(factor.expr)
        alias = ALIAS.fullmatch(power["base"] if power else factor.expr)
        if not alias or self.terms.column_of(alias) not in self.terms.continuous:
            return None, 0
        return f"pc{alias['position']}{AS_VALUE}_", int(power["degree"]) if power else 1

    def _warn_of_lost_power(self, factor: "Factor", exponent: int | None = None) -> None:
        """Of x^2 or, with no exponent, of x:x. Only a single number has powers to lose."""
        code, terms = factor.expr, self.terms
        alias = ALIAS.fullmatch(code)
        is_labelled = alias and terms.column_of(alias) in self.labelled
        if is_labelled or _FACTOR_OR_BASIS.match(code) or not ALIAS.search(code):
            return
        name = ALIAS.sub(lambda each: quote(terms.column_of(each)), code)
        written = f"{name} times itself" if exponent is None else f"{name}^{exponent}"
        warn(
            f"{written} in a formula is just {name}, as in R. For a power, write "
            f"I({name}^{exponent or 2})."
        )


def count_terms(code: str) -> float:
    """An upper bound, for a repeated term counts twice. The operators are tried weakest first."""
    for mark in "+-*/:":
        parts = [part for part in split(code, mark) if part]
        if len(parts) > 1:
            return min(_joined(mark, [count_terms(part) for part in parts]), _MOST_COUNTED)
    base, *powers = split(code, "**")
    if powers:
        terms = int(count_terms(base))
        exponent = powers[0].strip("() ")
        order = min(int(exponent) if exponent.isdecimal() else 1, terms, 20)
        return min(sum(math.comb(terms, k) for k in range(1, order + 1)), _MOST_COUNTED)
    if code.startswith("(") and code.endswith(")"):
        return count_terms(code[1:-1].strip())
    return 1


def _joined(mark: str, counts: list[float]) -> float:
    if mark == "*":
        return math.prod(count + 1.0 for count in counts) - 1
    if mark == ":":
        return math.prod(map(float, counts))
    return sum(counts)
