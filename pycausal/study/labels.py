"""Checks of labels against the user's own frame, before or after they are cleaned."""

import ast
from collections.abc import Iterator

import numpy as np
import pandas as pd

from pycausal import _limits
from pycausal._errors import DataError, collect_notes, nearest, some, warn
from pycausal.reading.columns import clean, is_categorical, raw_column
from pycausal.reading.dates import look_like_dates
from pycausal.reading.text import GAPS_READ, as_it_prints, read_numbers
from pycausal.study.formula import Terms
from pycausal.study.plan import Plan
from pycausal.study.tokens import split
from pycausal.study.translation import ALIAS, AS_TERM

_FEW_LEVELS = 20  # up to this many are never taken for an identifier, however few the rows
_PROBE_ROWS = 5_000
_PLAIN_GAPS = frozenset({"", "na", "nan", "."})  # as programs write a missing number


def check_level_count(labels: pd.Index, name: str, n: int) -> None:
    count = len(labels)
    if count <= _limits.LEVELS and (count <= _FEW_LEVELS or count <= n / 2):
        return
    if look_like_dates(labels[:_PROBE_ROWS]):
        raise DataError(
            f"{name!r} holds dates as text ({some(labels, 2)}). Turn it into a number, such as "
            "days elapsed, or into a few periods, such as years."
        )
    raise DataError(
        f"{name!r} has {count:,} different values in {n:,} rows, so it looks like an "
        f"identifier (the limit is {_limits.LEVELS:,} levels, and half the rows). "
        f"Leave it out of the formula; if it marks groups, pass cluster={name!r}."
    )


def refuse_identifiers(plan: Plan, frame: pd.DataFrame) -> None:
    """Cleaning a million different labels takes seconds, so a few rows are looked at first."""
    if plan.chosen is not None or len(frame) < 10 * _PROBE_ROWS:
        return
    for terms in plan.model_terms:
        for name in sorted(_bare_columns(terms) | terms.factors):
            column = raw_column(frame, name)
            if column.dtype.kind != "O":
                continue
            probe = column.iloc[:: len(column) // _PROBE_ROWS].astype(str)
            with collect_notes():
                is_text = probe.nunique() > 4 * _limits.LEVELS and read_numbers(probe) is None
            if is_text:
                check_level_count(pd.Index(column.dropna().unique()), name, len(frame))


def text_factors(plan: Plan, frame: pd.DataFrame, some_rows_only: bool) -> list[str]:
    """Covariates of text that are to be read as labels, even if most of them look like numbers.

    C(x) settles a column such as "1", "2", "3+". And if a column holds labels in the whole frame,
    it does so in a subset too, which would otherwise get another model.
    """
    formula = plan.formula
    responses = {name for part in (*formula.outcomes, formula.treatment) for name in part.columns}
    factors = {name for terms in plan.model_terms for name in terms.factors}
    names = set(factors)
    if some_rows_only:
        names.update(name for terms in plan.model_terms for name in _bare_columns(terms))
    found = []
    for name in sorted(names - responses):
        column = raw_column(frame, name)
        if column.dtype.kind != "O" or is_categorical(column):
            continue
        try:
            with collect_notes():
                is_factor = is_categorical(clean(column))
        except DataError:
            is_factor = name in factors
        if is_factor:
            found.append(name)
    return found


def _bare_columns(terms: Terms) -> set[str]:
    """Those that stand as terms, outside any function."""
    return {terms.column_of(m) for m in ALIAS.finditer(terms.code) if m["use"] == AS_TERM}


def check_comparisons(plan: Plan, frame: pd.DataFrame) -> None:
    """A comparison with a value that a column cannot hold would be false in every row."""
    for terms in (*plan.parts, *plan.by_expressions.values()):
        by_column: dict[str, list[object]] = {}
        for name, values in _comparisons(terms):
            by_column.setdefault(name, []).extend(values)
        for name, values in by_column.items():
            with collect_notes():
                column = clean(raw_column(frame, name))
            _check_values(column, values, terms.text)


def _check_values(column: pd.Series, values: list[object], text: str) -> None:
    name = column.name
    if not is_categorical(column):
        if column.dtype.kind != "M" and all(isinstance(value, str) for value in values):
            raise DataError(
                f"{text!r} compares {name!r} with the text {some(values)}, but it holds numbers. "
                "Leave out the quotation marks."
            )
        return
    labels = column.cat.categories.tolist()
    printed = {as_it_prints(label) for label in labels if isinstance(label, str)}
    absent = [
        value
        for value in values
        if not (as_it_prints(value) in printed if isinstance(value, str) else value in labels)
    ]
    if not absent:
        return
    remedy = f"Use one of them.{nearest(absent[0], labels)}"
    if not isinstance(absent[0], str):
        remedy = "Use one of them or, for a file's codes, read it with labels=False."
    message = (
        f"{text!r} compares {name!r} with {some(absent)}, which is not among its labels: "
        f"{some(labels, 8)}. {remedy}"
    )
    if len(absent) == len(values):
        raise DataError(message)
    warn(message)


def _comparisons(terms: Terms) -> Iterator[tuple[str, list[object]]]:
    """Each column that is compared with fixed values, and those values."""
    if not any(mark in terms.code for mark in ("=", "<", ">", ".isin", ".eq", ".ne")):
        return
    for term in split(terms.code, "+"):
        try:
            tree = ast.parse(f"_[{term}]")  # within brackets, the colon of an interaction parses
        except SyntaxError:
            continue
        for column, other in (pair for node in ast.walk(tree) for pair in _sides(node)):
            alias = ALIAS.fullmatch(column.id) if isinstance(column, ast.Name) else None
            values = _fixed_values(other, terms)
            if alias and values:
                yield terms.column_of(alias), values


def _sides(node: ast.AST) -> list[tuple[ast.expr, ast.expr]]:
    if isinstance(node, ast.Compare):
        return [(node.left, node.comparators[0]), (node.comparators[0], node.left)]
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute) and node.args:
        return [(node.func.value, node.args[0])] * (node.func.attr in ("isin", "eq", "ne"))
    return []


def _fixed_values(node: ast.expr, terms: Terms) -> list[object]:
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id == "c":
        node = ast.List(node.args)
    try:
        is_variable = isinstance(node, ast.Name) and node.id in terms.outside
        value = terms.outside[ast.unparse(node)] if is_variable else ast.literal_eval(node)
    except ValueError:
        return []
    values = list(value) if isinstance(value, list | tuple | set) else [value]
    return values if all(map(np.isscalar, values)) else []


def warn_of_lost_arms(plan: Plan, frame: pd.DataFrame) -> None:
    """If a label of the treatment was taken for a gap, or two were read as one number."""
    for name in plan.formula.treatment.columns:
        raw, lost = raw_column(frame, name), list(frame.attrs.get(GAPS_READ, {}).get(name, ()))
        if not (lost and raw.hasnans):
            lost = []
        is_numeric = raw.dtype.kind in "biuf"
        if raw.dtype.kind == "O":
            distinct = raw.dropna().drop_duplicates().reset_index(drop=True)
            with collect_notes():
                cleaned = clean(distinct)
            lost += distinct[cleaned.isna()].tolist()
            is_numeric = not is_categorical(cleaned)
            if is_numeric and not plan.request.needs.treatment_is_dose:
                _warn_of_equal_numbers(name, distinct, cleaned)
        plain = _PLAIN_GAPS if is_numeric else {""}
        lost = [label for label in lost if str(label).strip().casefold() not in plain]
        if lost:
            warn(
                f"In the treatment {name!r}, {some(lost)} was read as missing, and those rows were "
                "dropped. If it is a treatment, rename it: in a file, after pycausal.read with "
                "na_values=[]."
            )


def _warn_of_equal_numbers(name: str, spellings: pd.Series, numbers: pd.Series) -> None:
    merged = spellings[numbers.duplicated(keep=False) & numbers.notna()]
    if merged.astype(str).str.strip().nunique() > numbers[merged.index].nunique():
        warn(
            f"In the treatment {name!r}, {some(merged)} were read as numbers, and equal ones "
            'merged. If they are different arms, use .astype("category").'
        )
