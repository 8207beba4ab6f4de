"""Work out a written condition on the rows of a frame."""

import ast
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
import pandas as pd
from pandas.api import types

from pycausal._errors import FormulaError, PycausalError, nearest
from pycausal.reading.columns import header_for, is_categorical, raw_column
from pycausal.study import conditions, transforms
from pycausal.study.condition_syntax import backtick_hint, parse_condition, single_equals
from pycausal.study.conditions import Comparison, Value
from pycausal.study.formula import parse_terms

_CONSTANTS = {
    "True": True,
    "TRUE": True,
    "T": True,
    "False": False,
    "FALSE": False,
    "F": False,
    "Inf": np.inf,
    "inf": np.inf,
    "NA": np.nan,
    "NaN": np.nan,
    "None": np.nan,
    ".": np.nan,  # Stata's missing value
}
_MODULES = {"np": np, "pd": pd}
_ARITHMETIC: dict[type, Callable[[Value, Value], Value]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
}
_COMPARISONS: dict[type, Comparison] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_COMPARING_METHODS = {comparison.__name__: comparison for comparison in _COMPARISONS.values()}
# For each value of pandas' `inclusive`: how a value stands to the lower and the upper bound.
_BOUNDS = {
    "both": (operator.ge, operator.le),
    "left": (operator.ge, operator.lt),
    "right": (operator.gt, operator.le),
    "neither": (operator.gt, operator.lt),
}
# R's summaries of a column, and pandas' method for each.
_SUMMARIES = {
    "mean": "mean",
    "median": "median",
    "min": "min",
    "max": "max",
    "sd": "std",
}


def evaluate_condition(text: str, frame: pd.DataFrame, context: Mapping[str, object]) -> pd.Series:
    """The condition in each row. `context` holds the user's variables, which columns hide."""
    tree = parse_condition(text, frame.columns)
    evaluator = _Evaluator(text=text, frame=frame, context=context)
    try:
        # A value such as log(-1) is missing, and leaves its row unknown.
        with np.errstate(all="ignore"):
            condition = evaluator.condition(tree)
    except PycausalError:
        raise
    except Exception as error:
        reason = str(error).split("\n")[0].rstrip(".")
        raise FormulaError(
            f"The subset {text!r} cannot be computed: {reason}. Change it, or make a column of "
            "true and false beforehand."
        ) from None
    if not isinstance(condition, pd.Series):
        raise FormulaError(
            f"The subset {text!r} gives one value, not one for each row. Name a column in it, "
            "without quotes around the name."
        )
    return condition


@dataclass(frozen=True)
class _Evaluator:
    """Walks the syntax tree. Every column that it makes is on the frame's index."""

    text: str
    frame: pd.DataFrame
    context: Mapping[str, object]

    def condition(self, node: ast.expr) -> Value:
        """A part that must be true or false, in each row or once for all."""
        value = self.operand(node)
        if isinstance(value, pd.Series):
            return conditions.as_condition(value, f"The subset's {ast.unparse(node)!r}")
        if types.is_bool(value):
            return bool(value)
        raise FormulaError(
            f"In the subset {self.text!r}, {ast.unparse(node)} is not true or false. Write each "
            'comparison in full, as in "race == 1 | race == 2", or write "race in [1, 2]".'
        )

    def operand(self, node: ast.expr) -> Value:
        """A part that must be a clean column or a single value."""
        value = self.value(node)
        if not types.is_list_like(value):
            return value
        is_written_list = isinstance(node, ast.List | ast.Tuple | ast.Set)
        is_short_list = isinstance(value, list | tuple | set) and len(value) != len(self.frame)
        if is_written_list or is_short_list:
            raise FormulaError(
                f"The subset {self.text!r} has a list where one value belongs. To match any of "
                'several values, write "race in [1, 2]" or "race %in% c(1, 2)".'
            )
        return conditions.on_rows(value, self.frame.index).rename(ast.unparse(node))

    def value(self, node: ast.expr) -> Value:
        match node:
            case ast.Constant():
                return node.value
            case ast.Name():
                return self._named(node.id)
            case ast.List() | ast.Tuple() | ast.Set():
                return [self.value(item) for item in node.elts]
            case ast.Attribute():
                return getattr(self.value(node.value), node.attr)
            case ast.Subscript():
                return self.value(node.value)[self.value(node.slice)]
            case ast.BoolOp(op=ast.And()):
                return reduce(operator.and_, map(self.condition, node.values))
            case ast.BoolOp(op=ast.Or()):
                return reduce(operator.or_, map(self.condition, node.values))
            case ast.UnaryOp(op=ast.Not()):
                return _negated(self.condition(node.operand))
            case ast.UnaryOp(op=ast.USub()):
                return -self._numbers(node.operand)
            case ast.UnaryOp(op=ast.UAdd()):
                return self._numbers(node.operand)
            case ast.BinOp(op=ast.MatMult()):
                first, last = sorted([self.value(node.left), self.value(node.right)])
                return range(first, last + 1)
            case ast.BinOp():
                left, right = self._numbers(node.left), self._numbers(node.right)
                left, right = conditions.beside(left, [right]), conditions.beside(right, [left])
                return _ARITHMETIC[type(node.op)](left, right)
            case ast.Compare():
                return self._chain(node)
            case ast.Call():
                return self._call(node)
        raise SyntaxError(f"{ast.unparse(node)} is not a comparison, a column or a value")

    def _numbers(self, node: ast.expr) -> Value:
        return conditions.as_numbers(self.operand(node))

    def _chain(self, node: ast.Compare) -> Value:
        """a < b <= c holds where both a < b and b <= c do."""
        lefts = [node.left, *node.comparators[:-1]]
        links = []
        for left, relation, right in zip(lefts, node.ops, node.comparators, strict=True):
            if isinstance(relation, ast.In):
                link = _is_in(self.operand(left), self.value(right))
            elif isinstance(relation, ast.NotIn):
                link = _negated(_is_in(self.operand(left), self.value(right)))
            else:
                comparison = _COMPARISONS[type(relation)]
                link = conditions.compare(comparison, self.operand(left), self.operand(right))
            links.append(link)
        return reduce(operator.and_, links)

    def _named(self, name: str) -> Value:
        """A column, a constant or the user's variable, and then any attributes after dots."""
        if name.startswith(("`", "Q(")):
            (column,) = parse_terms(name, self.frame.columns, context={}).columns
            return self._column(column)
        if name in _CONSTANTS and name not in self.frame.columns:
            return _CONSTANTS[name]
        parts = name.split(".")
        for length in range(len(parts), 0, -1):
            column = header_for(".".join(parts[:length]), self.frame.columns)
            if column in self.frame.columns:
                return self._attributes(self._column(column), parts[length:], name)
        head = parts[0].removeprefix("@")
        for variables in (self.context, _MODULES):
            if head in variables:
                return reduce(getattr, parts[1:], variables[head])
        raise self._unknown_name(name)

    def _attributes(self, column: pd.Series, attributes: list[str], name: str) -> Value:
        if attributes and not hasattr(pd.Series, attributes[0]):
            raise self._unknown_name(name)
        return reduce(getattr, attributes, column)

    def _column(self, name: str) -> pd.Series:
        column = raw_column(self.frame, name).set_axis(self.frame.index)
        return conditions.on_rows(column, self.frame.index)

    def _unknown_name(self, name: str) -> FormulaError:
        if name.startswith("@"):
            return FormulaError(
                f"{name!r} in the subset {self.text!r} is not a variable. Define it beforehand."
            )
        hint = backtick_hint(self.text, self.frame.columns) or nearest(name, self.frame.columns)
        if not hint:
            hint = " Check its spelling or, if it is a label, put quotes around it."
        return FormulaError(
            f"{name!r} in the subset {self.text!r} is not a column of the data.{hint}"
        )

    def _call(self, node: ast.Call) -> Value:
        keywords = {str(keyword.arg): self.value(keyword.value) for keyword in node.keywords}
        if not node.args and any(name in self.frame.columns for name in keywords):
            raise single_equals(self.text)
        callee = node.func
        if isinstance(callee, ast.Attribute):
            owner, name = callee.value, callee.attr
        elif isinstance(callee, ast.Name) and callee.id in _FUNCTIONS:
            arguments = [self.operand(argument) for argument in node.args]
            return _FUNCTIONS[callee.id](*arguments, **keywords)
        elif isinstance(callee, ast.Name) and callee.id == "c":
            return _concatenated([self.value(argument) for argument in node.args])
        elif isinstance(callee, ast.Name) and "." in callee.id:
            prefix, _, name = callee.id.rpartition(".")
            owner = ast.Name(id=prefix)
        else:
            arguments = [self.value(argument) for argument in node.args]
            return self._own_function(ast.unparse(callee))(*arguments, **keywords)
        arguments = [self.value(argument) for argument in node.args]
        # A column meets the decimals beside it, as in np.isin(lab, [5.3, 5.7]).
        written = _concatenated([each for each in arguments if isinstance(each, float | list)])
        arguments = [conditions.beside(each, written) for each in arguments]
        return self._method(self.value(owner), name)(*arguments, **keywords)

    def _own_function(self, name: str) -> Value:
        function = self.context.get(name.removeprefix("@"))
        if function is None:
            raise FormulaError(
                f"{name}() in the subset {self.text!r} is not a known function."
                f"{nearest(name, _FUNCTIONS)} Define it before the call, or make the column "
                "beforehand."
            )
        return function

    def _method(self, owner: Value, name: str) -> Value:
        """pandas' methods that compare would call a missing row false, so ours stand in."""
        if isinstance(owner, pd.Series) and name in _METHODS:
            return partial(_METHODS[name], conditions.on_rows(owner, self.frame.index))
        if isinstance(owner, pd.Series.str):
            return partial(_text_method, owner, name)
        return getattr(owner, name)


def _negated(condition: Value) -> Value:
    if isinstance(condition, pd.Series):
        return ~condition
    return not condition


def _concatenated(items: list[Value]) -> list[Value]:
    """R's c(), which makes one flat list."""
    values = []
    for item in items:
        if types.is_list_like(item):
            values.extend(item)
        else:
            values.append(item)
    return values


def _is_in(left: Value, values: Value) -> Value:
    listed = _concatenated([values])
    if isinstance(left, pd.Series):
        return conditions.is_among(left, listed)
    return left in listed


def _in_list(column: pd.Series, *values: Value) -> Value:
    return _is_in(column, values)


def _between(column: pd.Series, left: Value, right: Value, inclusive: str = "both") -> Value:
    above, below = _BOUNDS[inclusive]
    return conditions.compare(above, column, left) & conditions.compare(below, column, right)


def _text_method(accessor: Value, name: str, *arguments: Value, **keywords: Value) -> Value:
    """A method such as x.str.startswith, which is unknown for a missing row unless given `na`."""
    result = getattr(accessor, name)(*arguments, **keywords)
    if types.is_bool_dtype(result) and "na" not in keywords:
        return conditions.unknown_where_missing(result, accessor.len())
    return result


def _any_missing(*columns: pd.Series) -> Value:
    return reduce(operator.or_, map(pd.isna, columns))


def _if_else(test: pd.Series, yes: Value, no: Value) -> pd.Series:
    condition = conditions.as_condition(test, "The test of the subset's ifelse()")
    holds = condition.to_numpy(dtype=bool, na_value=False)
    chosen = np.where(holds, np.asarray(yes, dtype=object), np.asarray(no, dtype=object))
    return pd.Series(chosen, index=test.index).mask(condition.isna().to_numpy())


def _as_factor(column: pd.Series) -> pd.Series:
    if is_categorical(column):
        return column
    return column.astype("category")


def _summary(method: str, column: pd.Series, *, na_rm: bool = True) -> Value:
    """A summary such as the median, of the rows that are not missing."""
    return getattr(conditions.as_numbers(column), method)(skipna=na_rm)


def _quantile(column: pd.Series, probs: float, na_rm: bool = True) -> float:
    if column.hasnans and not na_rm:
        return np.nan
    return conditions.as_numbers(column).quantile(probs)


def _formula_function(name: str, *arguments: Value, **keywords: Value) -> Value:
    """Apply a formula's function to the complete rows, lest one gap spoil all of scale(x)."""
    function: Value = transforms.namespace()[transforms.NAMES[name]]
    numbers = [conditions.as_numbers(argument) for argument in arguments]
    columns = [argument for argument in numbers if isinstance(argument, pd.Series)]
    if not columns:
        return function(*numbers, **keywords)
    complete = ~_any_missing(*columns).to_numpy()
    for position, argument in enumerate(numbers):
        if isinstance(argument, pd.Series):
            numbers[position] = argument.to_numpy()[complete]
    computed = np.asarray(function(*numbers, **keywords))
    if computed.shape != (complete.sum(),):
        raise ValueError(f"{name}() must give one value for each row")
    values = np.full(len(complete), np.nan)
    values[complete] = computed
    return pd.Series(values, index=columns[0].index)


_METHODS: dict[str, Callable[..., Value]] = {
    **{name: partial(conditions.compare, test) for name, test in _COMPARING_METHODS.items()},
    "isin": _is_in,
    "between": _between,
}
_FUNCTIONS: dict[str, Callable[..., Value]] = {
    **{name: partial(_formula_function, name) for name in transforms.NAMES if name != "c"},
    **{name: partial(_summary, method) for name, method in _SUMMARIES.items()},
    **dict.fromkeys(("C", "factor", "as.factor"), _as_factor),
    "I": lambda value: value,
    "quantile": _quantile,
    "ifelse": _if_else,
    "is.na": pd.isna,
    "missing": _any_missing,
    "inlist": _in_list,
    "inrange": _between,
    "between": _between,
    "range": range,
    "as.Date": pd.Timestamp,
}
