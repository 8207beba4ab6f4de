"""Turn terms into columns of numbers. The one place where formulaic expands a formula."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pycausal import _limits
from pycausal._errors import DataError, FormulaError, PycausalError, some, warn
from pycausal._types import Floats
from pycausal.reading.columns import Columns, check_finite, clean, is_categorical, numbers_of
from pycausal.study import transforms
from pycausal.study.formula import Terms

_R_HINTS = {
    r"[&|]": "Put brackets around each comparison, as in I((x > 1) & (z > 2)).",
    r"% ?in ?%": 'For x %in% c("a", "b"), write I(x.isin(["a", "b"])).',
    r"!(?! ?=)": "For !x, write I(x == 0).",
}


@dataclass(frozen=True)
class Encoder:
    """Terms with the levels, knots and centres of the rows that they were first built on."""

    terms: Terms
    names: tuple[str, ...]
    levels: dict[str, list[Any]]
    spec: Any = None
    treatment: str | None = None

    def encode(self, columns: Columns) -> Floats:
        """Encode other rows in the same way."""
        n = len(next(iter(columns.values())))
        if self.spec is None:
            return _stack(self.terms, columns, n)
        frame = _aliased(self.terms, columns, self.levels, self.treatment)
        with _blamed_on(self.terms):
            matrix = self.spec.get_model_matrix(frame, context=_context(self.terms))
        return _checked(matrix, self.names)


def build(
    terms: Terms, columns: Columns, n: int, treatment: str | None = None, arms: Any = None
) -> tuple[Floats, Encoder]:
    """Expand the terms, less the intercept. `treatment` is a factor with the levels `arms`."""
    labelled = [name for name in terms.columns if is_categorical(columns[name])]
    if terms.is_plain and not labelled and treatment not in terms.columns:
        _check_size(len(terms.columns), n, terms)
        return _stack(terms, columns, n), Encoder(terms, terms.columns, {})
    levels = {name: columns[name].cat.categories.tolist() for name in labelled}
    if treatment is not None:
        levels[treatment] = list(arms)
    with _blamed_on(terms):
        formula = _parsed(terms)
    _check_size(_width(formula, terms, columns, n), n, terms)
    if len(formula) == 1:
        empty = Terms(terms.text, "", (), {})
        return np.empty((n, 0)), Encoder(empty, (), {})
    frame = _aliased(terms, columns, levels, treatment)
    with _blamed_on(terms):
        matrix = formula.get_model_matrix(
            frame, context=_context(terms), output="numpy", na_action="ignore"
        )
    spec = matrix.model_spec
    names = tuple(terms.readable(name) for name in spec.column_names[1:])
    return _checked(matrix, names), Encoder(terms, names, levels, spec, treatment)


def evaluate(terms: Terms, columns: Columns) -> pd.Series:
    """The value of an outcome or treatment, which is a column or one expression."""
    if terms.is_plain:
        return columns[terms.columns[0]]
    frame = _aliased(terms, columns, {}, None)
    with _blamed_on(terms):
        value = eval(terms.code, {**_context(terms), **dict(frame.items())})
        value = getattr(value, "__wrapped__", value)
        if np.shape(value) != (len(frame),):
            raise FormulaError("it must give one value for each row")
    column = clean(pd.Series(value, name=terms.text))
    if column.dtype.kind == "f":
        check_finite(column.to_numpy(), terms.text)
    return column


def _context(terms: Terms) -> dict[str, Any]:
    return {**terms.outside, **transforms.namespace()}


def _parsed(terms: Terms) -> Any:
    from formulaic import Formula

    groups = re.findall(r"\(([^()]*)\) \*\* (\d+)", terms.code)
    crossed = max(part.count("t_ *") for part in terms.code.split("+"))
    sizes = [min(group.count("t_"), 1e3) ** min(int(power), 20) for group, power in groups]
    # formulaic would itself take minutes to list so many terms.
    _limits.check(max([2 ** (crossed + 1), *sizes]), 20_000, "Interactions", "Use fewer.")
    formula = Formula(terms.code)
    if "1" not in map(str, formula):
        warn(f"Working models always have an intercept, so {terms.text!r} keeps its own.")
        formula = Formula(f"{terms.code} + 1")
    return formula


def _width(formula: Any, terms: Terms, columns: Columns, n: int) -> int:
    """Bound the number of columns before any is made."""
    counts = {}
    for name in terms.columns:
        if is_categorical(columns[name]) or name in terms.factors:
            counts[name] = count = columns[name].nunique()
            if count > _limits.LEVELS or (count > 20 and count > n / 2):
                raise DataError(
                    f"{name!r} has {count:,} different values in {n:,} rows, so it looks like an "
                    f"identifier (the limit is {_limits.LEVELS:,} levels, and half the rows). "
                    f"Leave it out of the formula; if it marks groups, pass cluster={name!r}."
                )

    def width(factor: str) -> int:
        used = [terms.columns[int(i)] for i in re.findall(r"pc(\d+)[tv]_", factor)]
        if re.match(r"(bs|ns|cr|poly)\(", factor):
            size = re.search(r",\s*(?:\w+\s*=\s*)?(\d+)", factor)
            return int(size[1]) if size else 3
        is_factor = re.match(r"pc\d+t_|C\(|relevel\(", factor)
        return math.prod(counts.get(name, 1) for name in used) if is_factor else 1

    return sum(math.prod(width(factor.expr) for factor in term.factors) for term in formula)


def _check_size(width: int, n: int, terms: Terms) -> None:
    remedy = "Use fewer terms, or merge levels."
    _limits.check(width, _limits.TERMS, f"Columns that {terms.text!r:.80} expands to", remedy)
    _limits.check(width * n, _limits.DESIGN_CELLS, "Rows times expanded columns", remedy)


def _stack(terms: Terms, columns: Columns, n: int) -> Floats:
    matrix = np.empty((n, len(terms.columns)), order="F")
    for position, name in enumerate(terms.columns):
        matrix[:, position] = numbers_of(columns[name], "The covariate")
    return matrix


def _aliased(
    terms: Terms, columns: Columns, levels: dict[str, list[Any]], treatment: str | None
) -> pd.DataFrame:
    frame: dict[str, Any] = {}
    for position, place in dict.fromkeys(re.findall(r"pc(\d+)([tv])_", terms.code)):
        name = terms.columns[int(position)]
        column = columns[name]
        # Inside a call, a treatment with numeric labels is a number, as in I(treat * age).
        as_number = name == treatment and place == "v" and not is_categorical(column)
        if name in levels and not as_number:
            value = _recoded(column, levels[name])
        elif is_categorical(column) and not levels:
            value = column
        else:
            value = numbers_of(column, "The covariate")
        frame[f"pc{position}{place}_"] = value
    return pd.DataFrame(frame, copy=False)


def _recoded(column: pd.Series, levels: list[Any]) -> pd.Categorical:
    def key(label: Any) -> Any:
        return label.casefold() if isinstance(label, str) else label

    codes, labels = pd.factorize(column)
    position = {key(level): place for place, level in enumerate(levels)}
    unseen = [label for label in labels if key(label) not in position]
    if unseen:
        raise DataError(
            f"{column.name!r} holds {some(unseen)}, which the rows that the model was fitted on "
            f"do not. Recode to one of {some(levels)}."
        )
    recode = np.array([position[key(label)] for label in labels])
    return pd.Categorical.from_codes(recode[codes], levels)


def _checked(matrix: Any, names: tuple[str, ...]) -> Floats:
    try:
        values = np.array(np.asarray(matrix)[:, 1:], dtype=np.float64, order="F")
    except (TypeError, ValueError):
        raise FormulaError(
            f"The terms {some(names)} must give numbers. Wrap labels in C()."
        ) from None
    for name, column in zip(names, values.T, strict=True):
        check_finite(column, name)
    return values


@contextmanager
def _blamed_on(terms: Terms) -> Iterator[None]:
    """Report any failure of the user's code in the user's words."""
    try:
        with np.errstate(all="ignore"):
            yield
    except Exception as error:
        cause = error.__cause__ or error
        if type(cause) is PycausalError:
            raise cause from None
        term = re.search(r"factor `(.*?)`", str(error))
        where = terms.readable(term[1]) if term else terms.text
        reason = terms.readable(str(cause).split("\n")[0]).rstrip(".")
        hints = [hint for mark, hint in _R_HINTS.items() if re.search(mark, where)]
        remedy = " ".join(hints) or "Change the term."
        kind = DataError if isinstance(cause, DataError) else FormulaError
        raise kind(f"{where} cannot be computed: {reason}. {remedy}") from None
