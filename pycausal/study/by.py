"""The columns and expressions of `by=`, each as groups or as a number."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from pycausal._errors import DataError
from pycausal.reading.columns import Columns, is_categorical, numbers_of
from pycausal.study.expression import Expression
from pycausal.study.plan import Plan, has_few_values
from pycausal.study.study import Factor, Study

_NUMBER = re.compile(r"((?<![\w.)\]])-)?(\d+(?:,\d{3}(?!\d))*(?:\.\d+)?|\.\d+|\binf\b)([km]\b)?")
_MULTIPLES = {"": 1, "k": 1e3, "m": 1e6}
_NOTHING = ("none", "never", "no", "zero")
_BELOW = re.compile(r"[<≤]=?|\b(?:under|below|less than|up to)\b")
_ABOVE = re.compile(r"[>≥]=?|\b(?:over|above|more than|at least)\b")


def with_by(study: Study, plan: Plan, columns: Columns) -> Study:
    groups, numbers, expressions = [], {}, []
    for name, as_groups in plan.by.items():
        if name in plan.by_expressions:
            expression = Expression(name, plan.by_expressions[name])
            column = expression.of(columns)
            _check_expression(column, as_groups)
            if not expression.terms.outside:  # a result keeps none of the user's own objects
                expressions.append(expression)
        else:
            column = columns[name]
        is_factor = is_categorical(column) or name in plan.covariates.factors
        if as_groups or is_factor or has_few_values(column):
            groups.append(_in_natural_order(column))
            if len(groups[-1].labels) < 2:
                raise DataError(f"by={name!r} is constant, so the effect cannot vary with it.")
        else:
            numbers[name] = numbers_of(column, "by=")
    study = replace(
        study, by_groups=tuple(groups), by_names=tuple(numbers), by_expressions=tuple(expressions)
    )
    if numbers:
        study = replace(study, by_numbers=np.array(list(numbers.values())).T)
    return study


def _check_expression(column: pd.Series, as_groups: bool) -> None:
    """It has joined the covariates as one term, which is too few for three groups."""
    if (
        not (as_groups or is_categorical(column))
        and has_few_values(column)
        and column.nunique() > 2
    ):
        raise DataError(
            f"by={column.name!r} has only {column.nunique()} values. For groups, write "
            f'by="C({column.name})".'
        )


def _in_natural_order(column: pd.Series) -> Factor:
    """Text that is merely in alphabetical order goes by its numbers: "6-10" before "11+"."""
    factor = Factor.of(column)
    labels = [label for label in factor.labels if isinstance(label, str)]
    if len(labels) < len(factor.labels):
        return factor
    is_alphabetical = labels in (sorted(labels), sorted(labels, key=str.casefold))
    if not is_alphabetical or (is_categorical(column) and column.cat.ordered):
        return factor
    if not any(_NUMBER.search(label) for label in labels):
        return factor
    order = sorted(range(len(labels)), key=lambda code: _natural_key(labels[code]))
    codes = np.argsort(order)[factor.codes]
    return replace(factor, codes=codes, labels=tuple(labels[code] for code in order))


def _natural_key(label: str) -> tuple[bool, str, list[float], int, list[float]]:
    """The words before the first number, that number, its side, and then any other numbers."""
    text = label.casefold()
    if text in _NOTHING:
        text = "-inf"
    numbers = [
        float(sign + digits.replace(",", "")) * _MULTIPLES[multiple]
        for sign, digits, multiple in _NUMBER.findall(text)
    ]
    lead = _NUMBER.split(text)[0]
    side = bool(_ABOVE.search(lead)) - bool(_BELOW.search(lead))
    words = re.sub(r"[\W_]", "", _ABOVE.sub("", _BELOW.sub("", lead)))
    return not numbers, words, numbers[:1], side, numbers[1:]
