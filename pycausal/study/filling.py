"""Which gaps are left once a term such as x.fillna(0) has filled some.

A term's value cannot show this, for NumPy makes x > 2 false where x is missing. So gaps are
followed through the syntax tree: every operation passes them on, but for those that fill them.
"""

import ast
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pycausal._errors import PycausalError
from pycausal._types import Mask, Unchecked
from pycausal.reading.columns import Columns, gaps_in
from pycausal.study import encoding
from pycausal.study.formula import Terms
from pycausal.study.plan import Plan
from pycausal.study.tokens import split, with_neighbours
from pycausal.study.transforms import CHOICES, GAP_FILLS, GAP_TESTS
from pycausal.study.translation import ALIAS

# These, and NumPy's ufuncs, give a row the same value whichever other rows are dropped.
_ROW_WISE = (*GAP_TESTS, *GAP_FILLS, *CHOICES, "isin", "between", "pmin", "pmax", "I", "c")


def gaps_left(plan: Plan, columns: Columns) -> dict[str, Mask]:
    """For each column that a term may fill, the rows in which some use of it still has a gap."""
    named = {*plan.values, *plan.identifiers}
    filled = {name for part in plan.parts if part.fills_gaps for name in part.columns} - named
    left = {name: np.zeros(len(columns[name]), dtype=bool) for name in filled}
    if not left:
        return left
    treatment = plan.formula.treatment
    uses = [gaps_in_terms(part, columns) for part in (*plan.formula.outcomes, treatment)]
    uses += [gaps_in_terms(part, columns, varied=treatment.columns) for part in plan.model_terms]
    for gaps in uses:
        for name in filled & gaps.keys():
            left[name] |= gaps[name]
    return left


def gaps_in_terms(terms: Terms, columns: Columns, varied: Collection[str] = ()) -> dict[str, Mask]:
    """For each column, the gaps that reach the terms. A model predicts at other `varied` values."""
    gaps = {name: gaps_in(columns[name]) for name in terms.columns}
    gaps = {name: rows for name, rows in gaps.items() if rows.any()}
    if not (terms.fills_gaps and gaps):
        return gaps
    tracer = _Tracer(terms, columns, gaps, varied)
    left = tracer.no_gaps()
    for term in split(terms.code, "+"):
        # With a star for each colon, an interaction is Python too.
        tokens = ["*" if each.text == ":" else each.text for _, each, _ in with_neighbours(term)]
        try:
            left |= tracer.gaps_of(ast.parse(" ".join(tokens), mode="eval").body)
        except (SyntaxError, RecursionError):  # then nothing counts as filled
            for alias in ALIAS.finditer(term):
                left |= tracer.gaps_of(ast.Name(id=alias[0]))
    return dict(zip(gaps, left, strict=True))


@dataclass(frozen=True)
class _Tracer:
    """Its masks have a row for each column in `gaps`, and a column for each row of the data."""

    terms: Terms
    columns: Columns
    gaps: dict[str, Mask]
    varied: Collection[str]

    def no_gaps(self) -> Mask:
        return np.array([np.zeros_like(rows) for rows in self.gaps.values()])

    def gaps_of(self, node: ast.AST) -> Mask:
        if isinstance(node, ast.Name):
            return np.array(
                [rows & (name == self._column(node)) for name, rows in self.gaps.items()]
            )
        passed_on = self.no_gaps()
        for child in ast.iter_child_nodes(node):
            if isinstance(child, ast.expr | ast.keyword):
                passed_on |= self.gaps_of(child)
        if not passed_on.any():
            return passed_on
        function, operands = _as_call(node)
        may_fill = function in (*GAP_TESTS, *GAP_FILLS, *CHOICES)
        if may_fill and not (operands and all(map(self._bears_gaps, operands))):
            return passed_on
        if function in GAP_TESTS:
            return self._hidden(operands[0])
        if function in GAP_FILLS:
            return self._hidden_in_fill(function, *operands) | (passed_on & self._is_missing(node))
        if function in CHOICES and len(operands) == 3:
            return self._gaps_of_choice(*operands)
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr):
            # x.isna() | (x > 2) is settled by its first half.
            for side in (node.left, node.right):
                if _asks_about_gaps(side):
                    passed_on &= ~self._is_surely(isinstance(node.op, ast.BitOr), side)
        return passed_on

    def _bears_gaps(self, node: ast.expr) -> bool:
        """Does it give one value a row with its gaps in place? x.astype(int) does not."""
        if not any(self._column(each) in self.gaps for each in ast.walk(node)):
            return True
        try:
            value = self._value(node)
        except PycausalError:
            return False
        return np.shape(value) in ((), self.no_gaps().shape[1:])

    def _hidden(self, node: ast.expr) -> Mask:
        """The gaps that its value does not show, as in x > 2. Nothing can fill or find those."""
        gaps = self.gaps_of(node)
        if not gaps.any() or self._is_summary(node):
            return self.no_gaps()
        return gaps & ~self._is_missing(node)

    def _hidden_in_fill(self, function: str, filled: ast.expr, *fills: ast.expr) -> Mask:
        hidden = self._hidden(filled)
        for fill in fills:
            # A fill is written for the gaps of what it fills, as a group's mean is.
            gaps = self._hidden(fill) & ~self.gaps_of(filled)
            if function not in ("fmax", "fmin"):  # which use both values in every row
                gaps &= self._is_missing(filled)
            hidden |= gaps
        return hidden

    def _gaps_of_choice(self, test: ast.expr, yes: ast.expr, no: ast.expr) -> Mask:
        """A branch's gaps do not matter in the rows that take the other, unless they spread.

        They may if it uses other rows: one gap makes np.median(x) missing, and x above it false.
        """
        gaps = self.gaps_of(test)
        for branch, unless in ((yes, False), (no, True)):
            if _is_row_wise(branch):
                gaps |= self.gaps_of(branch) & ~self._is_surely(unless, test)
            elif not self._is_summary(branch):
                gaps |= self.gaps_of(branch)
        return gaps

    def _is_surely(self, answer: bool, test: ast.expr) -> Mask:
        """The rows in which the test has this answer whenever the term is computed."""
        is_known = ~self.gaps_of(test).any(axis=0)
        is_varied = any(self._column(node) in self.varied for node in ast.walk(test))
        if is_varied or not _is_row_wise(test):
            return np.zeros_like(is_known)
        return np.asarray(is_known & (np.asarray(self._value(test), dtype=bool) == answer))

    def _is_summary(self, node: ast.expr) -> bool:
        """Is it one number that the gaps do not spoil, such as x.mean()?"""
        value = self._value(node)
        return np.ndim(value) == 0 and bool(pd.notna(value))

    def _is_missing(self, node: ast.AST) -> Mask:
        return np.asarray(pd.isna(self._value(node)))

    def _value(self, node: ast.AST) -> Unchecked:
        return encoding.evaluate_part(ast.unparse(node), self.terms, self.columns)

    def _column(self, node: ast.AST) -> str | None:
        alias = ALIAS.fullmatch(node.id) if isinstance(node, ast.Name) else None
        return self.terms.column_of(alias) if alias else None


def _as_call(node: ast.AST) -> tuple[str, list[ast.expr]]:
    """A function's name and operands. A method's column is the first, except in a choice."""
    if not isinstance(node, ast.Call):
        return "", []
    # Named operands may come in any order. A choice's test goes first, and then its `yes`.
    named = sorted(node.keywords, key=lambda k: (k.arg not in ("test", "cond"), k.arg != "yes"))
    operands = [*node.args, *(keyword.value for keyword in named)]
    if not isinstance(node.func, ast.Attribute):
        return ast.unparse(node.func), operands
    name, owner = node.func.attr, node.func.value
    if not ALIAS.search(ast.unparse(owner)):  # a module
        return name, operands
    # These two become ifelse(test, yes, no).
    if name == "where":
        return name, [*operands[:1], owner, *operands[1:]]
    if name == "mask":
        return name, [*operands, owner]
    return name, [owner, *operands]


def _is_row_wise(node: ast.expr) -> bool:
    functions = [_as_call(each)[0] for each in ast.walk(node) if isinstance(each, ast.Call)]
    return all(name in _ROW_WISE or isinstance(vars(np).get(name), np.ufunc) for name in functions)


def _asks_about_gaps(node: ast.expr) -> bool:
    return any(_as_call(each)[0] in GAP_TESTS for each in ast.walk(node))
