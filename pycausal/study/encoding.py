"""Turn terms into columns of numbers. The one place where formulaic expands a formula."""

import ast
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types
from scipy import sparse

from pycausal import _limits
from pycausal._errors import DataError, FormulaError, PycausalError, some
from pycausal._types import Floats, Label, Unchecked
from pycausal.reading.columns import (
    Columns,
    check_finite,
    clean,
    has_gaps,
    is_categorical,
    numbers_of,
)
from pycausal.reading.precision import with_decimals
from pycausal.reading.text import as_it_prints
from pycausal.study import sparse_terms, transforms
from pycausal.study.design import Stored
from pycausal.study.formula import Terms, is_offset
from pycausal.study.labels import check_level_count
from pycausal.study.products import list_terms
from pycausal.study.tokens import split
from pycausal.study.translation import ALIAS, AS_VALUE

if TYPE_CHECKING:
    from formulaic import ModelMatrix, ModelSpec, SimpleFormula

_PROBE_ROWS = 1_000
_FILL_WITH_A_LITERAL = r"""\.fillna\( (?:value = )?("[^"]*"|'[^']*'|(?:- )?[\d.]+|True|False) \)"""

# For R's operators that Python reads otherwise: the pattern, and what to write instead.
_R_HINTS = {
    r"[&|]": "Put brackets around each comparison, as in I((x > 1) & (z > 2)).",
    r"% ?in ?%": 'For x %in% c("a", "b"), write I(x.isin(["a", "b"])).',
    r"!(?! ?=)": "For !x, write I(x == 0).",
}
# What the libraries say, and what it means.
_PLAIN_WORDS = {
    r"Categorical|dtype category|dtype=category": (
        "it does arithmetic on labels, or orders them. For codes, read it with labels=False"
    ),
    r"\(\) (takes|missing|got) ": "a function in it has the wrong arguments",
    r"ufunc|Buffer|cannot be interpreted|could not convert": "a function got the wrong values",
}


@dataclass(frozen=True)
class Encoder:
    """Terms with the levels, knots and centres of the rows that they were first built on.

    `spec` is None for a sum of numeric columns, which needs no formulaic. `offsets` holds the
    positions of the columns that were written as offset().
    """

    terms: Terms
    names: tuple[str, ...]
    levels: dict[str, list[Label]]
    spec: "ModelSpec | None" = None
    treatment: str | None = None
    offsets: tuple[int, ...] = ()

    def sources(self) -> dict[str, tuple[str, ...]]:
        """The user's columns in each of the encoded ones."""
        if self.spec is None:
            return {name: (name,) for name in self.names}
        return {
            name: tuple(dict.fromkeys(map(self.terms.column_of, ALIAS.finditer(code))))
            for name, code in zip(self.names, self.spec.column_names[1:], strict=True)
        }

    def base_levels(self) -> dict[str, list[int]]:
        """For the level of each factor that has no column, the positions of the other levels."""
        if self.spec is None:
            return {}
        found, positions = {}, {name: place for place, name in enumerate(self.names)}
        for code, (_, state) in self.spec.encoder_state.items():
            names = [self.terms.readable(f"{code}[{each}]") for each in state.get("categories", ())]
            absent = [name for name in names if name not in positions]
            if len(absent) == 1 < len(names):
                found[absent[0]] = [positions[name] for name in names if name in positions]
        return found

    def encode(self, columns: Columns) -> Floats:
        """Encode other rows in the same way."""
        values = self.encode_as_stored(columns)
        if isinstance(values, np.ndarray):
            return values
        return values.toarray(order="F")

    def encode_as_stored(self, columns: Columns) -> Stored:
        """The same, but sparse if the first rows were."""
        n = len(next(iter(columns.values())))
        if self.spec is None:
            return _stack(self.terms, columns, n)
        frame = _aliased_frame(self.terms, columns, self.levels, self.treatment)
        with _blamed_on(self.terms):
            matrix = self.spec.get_model_matrix(frame, context=_context(self.terms))
        return _without_intercept(matrix, self.names)


def build(
    terms: Terms,
    columns: Columns,
    n: int,
    treatment: str | None = None,
    arms: Sequence[Label] = (),
    may_be_sparse: bool = False,
) -> tuple[Stored, Encoder]:
    """Expand the terms, less the intercept. `treatment` is a factor with the levels `arms`."""
    if is_sum_of_numbers(terms, columns) and treatment not in terms.columns:
        encoder = plain_encoder(terms, n, copies=2)  # as it stands, and whitened
        return _stack(terms, columns, n), encoder

    labelled = [name for name in terms.columns if is_categorical(columns[name])]
    levels = {name: columns[name].cat.categories.tolist() for name in labelled}
    if treatment is not None:
        levels[treatment] = list(arms)
    with _blamed_on(terms):
        formula = list_terms(terms, labelled=levels)
    is_intercept_only = len(formula) == 1
    if is_intercept_only:
        no_terms = Terms(text=terms.text, code="", columns=(), outside={})
        return np.empty((n, 0)), Encoder(terms=no_terms, names=(), levels={})

    frame = _aliased_frame(terms, columns, levels, treatment)
    size = _expanded_size(formula, terms, frame)
    if may_be_sparse and sparse_terms.is_worth_it(n, size.width, size.filled):
        output = "sparse"
    else:
        output, size = "numpy", _Size(size.width, filled=size.width)
    _check_size(size, n, terms, copies=3)
    with _blamed_on(terms):
        matrix = formula.get_model_matrix(
            frame, context=_context(terms), output=output, na_action="ignore"
        )
    _intercept, *aliased_names = matrix.model_spec.column_names
    encoder = Encoder(
        terms=terms,
        names=tuple(terms.readable(name) for name in aliased_names),
        levels=levels,
        spec=matrix.model_spec,
        treatment=treatment,
        offsets=tuple(j for j, name in enumerate(aliased_names) if is_offset(name)),
    )
    return _without_intercept(matrix, encoder.names), encoder


def is_sum_of_numbers(terms: Terms, columns: Columns) -> bool:
    return terms.is_plain and not any(is_categorical(columns[name]) for name in terms.columns)


def plain_encoder(terms: Terms, n: int, copies: int) -> Encoder:
    """For a sum of numbers, of which so many copies must fit in memory."""
    _check_size(_Size(len(terms.columns), filled=len(terms.columns)), n, terms, copies)
    return Encoder(terms=terms, names=terms.columns, levels={})


def evaluate(terms: Terms, columns: Columns, state: dict[str, object] | None = None) -> pd.Series:
    """The value of a column or of one expression. `state` keeps what that learns of its rows."""
    if terms.is_plain:
        return columns[terms.columns[0]]
    frame = _aliased_frame(terms, columns, levels={}, treatment=None)
    value = _value(terms.code, terms, frame, state)
    if np.shape(value) != (len(frame),):
        raise FormulaError(f"{terms.text} cannot be computed: it must give one value for each row.")
    column = clean(pd.Series(value, name=terms.text))
    if column.dtype.kind == "f":
        check_finite(column.to_numpy(), terms.text)
    return column


def evaluate_part(code: str, terms: Terms, columns: Columns) -> Unchecked:
    """The value of a piece of the terms' code, unchecked and with any gaps."""
    frame = _aliased_frame(terms, columns, levels={}, treatment=None)
    return _value(code, terms, frame, None)


def _value(
    code: str, terms: Terms, frame: pd.DataFrame, state: dict[str, object] | None
) -> Unchecked:
    from formulaic.utils.stateful_transforms import stateful_eval

    with _blamed_on(
        replace(terms, text=terms.text if code == terms.code else terms.readable(code))
    ):
        value = stateful_eval(code, _context(terms) | dict(frame.items()), None, state, None)
    # Some of formulaic's functions return their values in a wrapper.
    return getattr(value, "__wrapped__", value)


def _context(terms: Terms) -> dict[str, object]:
    """The names besides columns that the code may use. Most built-in ones hide the user's."""
    kept = {name: value for name, value in terms.outside.items() if name in transforms.YIELDING}
    return {**terms.outside, **transforms.namespace(), **kept}


class _Size(NamedTuple):
    """A number of columns, and the most of them that are not 0 in any one row."""

    width: int
    filled: int


def _expanded_size(formula: "SimpleFormula", terms: Terms, frame: pd.DataFrame) -> _Size:
    """Bound the size before any column is made.

    An interaction such as x:g is as wide as the product of the widths of its parts.
    """
    codes = dict.fromkeys(part.expr for term in formula for part in term.factors)
    sizes = {code: _size_of_part(code, terms, frame) for code in codes}
    by_term = [[sizes[part.expr] for part in term.factors] for term in formula]
    return _Size(
        width=sum(math.prod(part.width for part in parts) for parts in by_term),
        filled=sum(math.prod(part.filled for part in parts) for parts in by_term),
    )


def _size_of_part(code: str, terms: Terms, frame: pd.DataFrame) -> _Size:
    """A basis shows its columns in a few rows. A factor's levels are counted in them all."""
    if not ALIAS.search(code):
        return _Size(1, filled=1)
    factor = re.fullmatch(r"(?:C|relevel)\((.*)\)", code, re.DOTALL)
    if factor:
        code = split(factor[1], ",")[0]
    elif not ALIAS.fullmatch(code):
        try:
            value = _value(code, terms, frame.iloc[:: max(len(frame) // _PROBE_ROWS, 1)], None)
        except PycausalError:  # a user's function may need every row
            value = _value(code, terms, frame, None)
        if isinstance(value, dict):
            return _Size(len(value), filled=len(value))
        if np.ndim(value) != 1 or pd.Series(value).dtype.kind != "O":
            width = math.prod(np.shape(value)[1:])
            return _Size(width, filled=width)
    value = frame[code] if ALIAS.fullmatch(code) else _value(code, terms, frame, None)
    if np.ndim(value) != 1 or not (factor or pd.Series(value).dtype.kind == "O"):
        return _Size(1, filled=1)
    levels = pd.Index(pd.Series(value).unique())
    check_level_count(levels, terms.readable(code), len(frame))
    has_full_contrasts = factor and re.search(r"contr\.(helmert|poly|diff)", factor[1])
    return _Size(len(levels), filled=len(levels) if has_full_contrasts else 1)


def _check_size(size: _Size, n: int, terms: Terms, copies: int) -> None:
    remedy, cells = "Use fewer terms, or merge levels.", size.filled * n
    _limits.check(size.width, _limits.TERMS, f"Columns that {terms.text!r:.80} expands to", remedy)
    _limits.check(cells, _limits.DESIGN_CELLS, "Rows times expanded columns", remedy)
    _limits.check_memory(
        8 * copies * cells, f"A model of {size.width:,} columns and {n:,} rows", remedy
    )


def _stack(terms: Terms, columns: Columns, n: int) -> Floats:
    """Numeric columns side by side. As in every design matrix, each column is contiguous."""
    matrix = np.empty((n, len(terms.columns)), order="F")
    for position, name in enumerate(terms.columns):
        matrix[:, position] = numbers_of(columns[name], "The covariate")
    return matrix


def _aliased_frame(
    terms: Terms, columns: Columns, levels: Mapping[str, list[Label]], treatment: str | None
) -> pd.DataFrame:
    """The columns under their aliases, each as a factor or as numbers."""
    frame = {}
    # The powers of Stata's c.x are not in the code, and need x as a value.
    bases = [f"pc{terms.columns.index(name)}{AS_VALUE}_" for name in sorted(terms.continuous)]
    aliases = list(ALIAS.finditer(" ".join([terms.code, *bases])))
    in_calls = {
        terms.column_of(alias)
        for alias in aliases
        if alias["use"] == AS_VALUE or terms.code.startswith(".", alias.end())  # or has a method
    }
    for alias in aliases:
        if alias[0] in frame:
            continue
        name = terms.column_of(alias)
        column = columns[name]
        # Inside a call, a treatment with numeric labels is a number, as in I(treat * age).
        as_number = name == treatment and alias["use"] == AS_VALUE and not is_categorical(column)
        if name in levels and not as_number:
            values = _recoded(column, levels[name])
        elif is_categorical(column) and not levels:
            values = column.array
        else:
            values = _numbers_with_gaps(column, terms)
            # Under both its aliases, so that x and ns(x) stay collinear.
            if terms.constants and name in in_calls:
                values = with_decimals(values, terms.constants)
        if isinstance(values, pd.Categorical):
            values = _with_fill_labels(_as_written(values, terms), alias[0], terms)
        frame[alias[0]] = values
    return pd.DataFrame(frame, copy=False)


def _numbers_with_gaps(column: pd.Series, terms: Terms) -> Floats:
    """Only terms that fill gaps are given any."""
    if not (terms.fills_gaps and has_gaps(column)):
        return numbers_of(column, "The covariate")
    known, numbers = column.notna().to_numpy(), np.full(len(column), np.nan)
    numbers[known] = numbers_of(column[known], "The covariate")
    return numbers


def _with_fill_labels(labels: pd.Categorical, alias: str, terms: Terms) -> pd.Categorical:
    """pandas fills a factor only with one of its levels, so g.fillna("none") needs that added."""
    if not terms.fills_gaps:
        return labels
    for literal in re.findall(re.escape(alias) + _FILL_WITH_A_LITERAL, terms.code):
        fill = ast.literal_eval(literal)
        if types.is_bool_dtype(labels.categories) and not isinstance(fill, bool | str):
            labels = labels.rename_categories(int)
        if fill not in labels.categories:
            labels = labels.add_categories([fill])
    return labels


def _as_written(labels: pd.Categorical, terms: Terms) -> pd.Categorical:
    """Each label that prints like a text in the terms is coded as that text is."""
    texts = {as_it_prints(text): text for text in terms.constants if isinstance(text, str)}
    if not texts:
        return labels
    return labels.rename_categories(
        lambda label: texts.get(as_it_prints(label), label) if isinstance(label, str) else label
    )


def _recoded(column: pd.Series, levels: list[Label]) -> pd.Categorical:
    """The column as a factor with these levels, whatever the case and coding of its labels."""
    codes, labels = pd.factorize(column)
    code_of = {_caseless(level): code for code, level in enumerate(levels)}
    unseen = [label for label in labels if _caseless(label) not in code_of]
    if unseen:
        raise DataError(
            f"{column.name!r} holds {some(unseen)}, which the rows that the model was fitted on "
            f"do not. Recode to one of {some(levels)}."
        )
    # A gap has the code -1, which picks the -1 at the end.
    new_codes = np.array([*(code_of[_caseless(label)] for label in labels), -1])
    ordered = is_categorical(column) and column.cat.ordered
    return pd.Categorical.from_codes(new_codes[codes], levels, ordered)


def _caseless(label: Label) -> Label:
    if isinstance(label, str):
        return as_it_prints(label).casefold()
    return label


def _without_intercept(matrix: "ModelMatrix", names: tuple[str, ...]) -> Stored:
    """The columns after formulaic's first, each contiguous and checked to be finite numbers."""
    if sparse.issparse(matrix.__wrapped__):
        stored = sparse.csc_array(matrix.__wrapped__[:, 1:], dtype=np.float64)
        stored.sum_duplicates()  # which also puts each column's rows in order
        for name, column in zip(names, np.split(stored.data, stored.indptr[1:-1]), strict=True):
            check_finite(column, name)
        return stored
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
        # A value such as log(0) is reported later, with the name of its term.
        with np.errstate(all="ignore"):
            yield
    except Exception as error:
        raise _reworded(error, terms) from None


def _reworded(error: Exception, terms: Terms) -> PycausalError:
    # formulaic wraps the error of a term in one of its own, which quotes the term.
    cause: BaseException = error
    if error.__cause__ is not None:
        cause = error.__cause__
    if isinstance(cause, MemoryError):
        return PycausalError(f"Expanding {terms.text!r:.80} ran out of memory. Use fewer terms.")
    if type(cause) is PycausalError:
        return cause  # a limit, whose message is complete
    where = terms.text
    quoted_term = re.search(r"factor `(.*?)`", str(error))
    if quoted_term:
        where = terms.readable(quoted_term[1])
    first_line = str(cause).split("\n")[0]
    reason = terms.readable(first_line).rstrip(".")
    for pattern, words in _PLAIN_WORDS.items():
        if re.search(pattern, reason):
            reason = words
    message = f"{where} cannot be computed: {reason}. {_remedy(where)}"
    if isinstance(cause, DataError):
        return DataError(message)
    return FormulaError(message)


def _remedy(term: str) -> str:
    hints = [hint for pattern, hint in _R_HINTS.items() if re.search(pattern, term)]
    if hints:
        return " ".join(hints)
    return "Change the term."
