"""The functions that a formula may call, under R's names and formulaic's."""

from collections.abc import Iterable
from functools import cache
from itertools import pairwise
from typing import TypedDict

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pycausal import _limits
from pycausal._errors import DataError, FormulaError, some
from pycausal._types import Floats, Label
from pycausal.reading.columns import find_label, levels_of

# The functions that make a factor of their argument.
FACTORS = ("C", "factor", "as.factor", "relevel")
# Functions and methods that ask whether a value is missing, that put another in its place, and
# that choose between two values.
GAP_TESTS = ("isna", "isnull", "notna", "notnull", "isnan", "isfinite")
GAP_FILLS = ("fillna", "combine_first", "replace", "nan_to_num", "fmax", "fmin")
CHOICES = ("ifelse", "where", "mask")

_NUMPY = ("sqrt", "abs", "exp", "log2", "log10", "log1p", "sin", "cos", "floor", "round", "sign")
_FORMULAIC = ("I", "scale", "center", "Treatment")
_OWN = (
    "C",
    "relevel",
    "bs",
    "ns",
    "cr",
    "poly",
    "log",
    "ifelse",
    "pmin",
    "pmax",
    "c",
    "offset",
    "cut",
    "interaction",
)
# A user's own function or variable of such a name is used in its place.
YIELDING = ("cut", "interaction")
_SYNONYMS = {
    "factor": "C",
    "as.factor": "C",
    "as.numeric": "as_numeric",
    "standardize": "scale",
}
# From the name that a user writes to the name in the namespace.
NAMES = {name: name for name in _NUMPY + _FORMULAIC + _OWN} | _SYNONYMS

_MOST_BASIS_COLUMNS = 100


class _State(TypedDict, total=False):
    """What a term learns from the first rows that it sees, and applies to all later ones."""

    levels: list[Label]
    knots: Floats
    breaks: Floats


def _check_width(count: int | None) -> None:
    if count:
        what = "Columns in one spline or polynomial"
        _limits.check(count, _MOST_BASIS_COLUMNS, what, "Use fewer.")


def _as_factor(x: ArrayLike, levels: Iterable[Label] | None, state: _State) -> pd.Series:
    """Code by the levels first seen, so that a new level is an error and never the reference."""
    codes, labels = levels_of(pd.Series(x))
    _limits.check(len(labels), _limits.LEVELS, "Levels of a factor", "Merge some, or use cluster=.")
    if levels is None:
        levels = labels
    known = state.setdefault("levels", list(levels))
    unseen = [label for label in labels if label not in known]
    if unseen:
        raise DataError(f"the levels {some(unseen)} are not among {some(known)}")
    code_of = {label: code for code, label in enumerate(known)}
    new_codes = np.array([code_of[label] for label in labels])
    return pd.Series(pd.Categorical.from_codes(new_codes[codes], known))


def _levels_with_reference_first(x: ArrayLike, reference: Label, state: _State) -> list[Label]:
    levels = state.get("levels")
    if not levels:
        _, levels = levels_of(pd.Series(x))
    first = levels.pop(find_label(reference, levels, "the level"))
    levels.insert(0, first)
    return levels


def _cut(
    x: ArrayLike,
    breaks: ArrayLike,
    labels: list[Label] | bool | None = None,
    right: bool = True,
    *,
    include_lowest: bool = True,
    _state: _State,
) -> pd.Series:
    """R's cut(): a number of equally wide intervals, or those between some breaks.

    Unlike R's, it keeps a value that is on an outer break, and refuses one beyond.
    """
    values = np.asarray(x, dtype=float)
    if "breaks" not in _state:
        _state["breaks"] = _breaks(values, breaks)
    edges = _state["breaks"]
    outside = values[(values < edges[0]) | (values > edges[-1])]
    if len(outside):
        raise DataError(f"the values {some(np.unique(outside))} lie outside the breaks")
    if not include_lowest:
        raise FormulaError("a value on an outer break is always kept, so leave out include.lowest")
    codes = np.searchsorted(edges[1:-1], values, "left" if right else "right")
    if labels is False:
        return pd.Series(codes + 1.0)
    if labels is None or labels is True:
        labels = _interval_labels(edges, right)
    if len(set(labels)) != len(edges) - 1:
        raise FormulaError(f"it needs {len(edges) - 1} different labels, one for each interval")
    column = _as_factor(pd.Categorical.from_codes(codes, labels), None, _state)
    return column.cat.as_ordered()


def _interaction(
    *columns: ArrayLike, sep: str = ".", drop: bool = True, _state: _State
) -> pd.Series:
    """R's interaction(), with only the combinations that occur: no model can use others."""
    if not columns:
        raise FormulaError("it needs some columns")
    coded = [levels_of(pd.Series(column)) for column in columns]
    # As in R, the first column varies fastest.
    stacked = np.column_stack([codes for codes, _ in reversed(coded)])
    seen, codes = np.unique(stacked, axis=0, return_inverse=True)
    _limits.check(len(seen), _limits.LEVELS, "Levels of a factor", "Merge some, or use cluster=.")
    labels = [
        sep.join(str(names[code]) for (_, names), code in zip(coded, row[::-1], strict=True))
        for row in seen
    ]
    if len(set(labels)) < len(labels):
        raise FormulaError(f'two combinations have one name. Pass another sep than "{sep}"')
    return _as_factor(pd.Categorical.from_codes(codes.ravel(), labels), None, _state)


def _log(x: ArrayLike, base: float = np.e) -> Floats:
    return np.log(x) / np.log(base)


def _ifelse(test: ArrayLike, yes: ArrayLike, no: ArrayLike) -> pd.Series:
    return pd.Series(np.where(test, yes, no))


def _breaks(values: Floats, breaks: ArrayLike) -> Floats:
    edges = np.unique(np.asarray(breaks, dtype=float))
    count = edges[0] if len(edges) == 1 else len(edges) - 1
    if count < 2 or count % 1 or not np.ptp(values):
        raise FormulaError("it needs a column that varies, and 2 or more intervals")
    _limits.check(count, _MOST_BASIS_COLUMNS, "Intervals in one cut()", "Use fewer.")
    if len(edges) > 1:
        return edges
    margin = np.ptp(values) / 1000  # as in R
    inner = np.linspace(values.min(), values.max(), int(count) + 1)[1:-1]
    return np.r_[values.min() - margin, inner, values.max() + margin]


def _interval_labels(edges: Floats, right: bool) -> list[Label]:
    """With three digits, or as many as tell the breaks apart."""
    for digits in range(3, 18):
        ends = [np.format_float_positional(e, digits, fractional=False, trim="-") for e in edges]
        if len(set(ends)) == len(ends):
            break
    form = "({},{}]" if right else "[{},{})"
    return [form.format(*pair) for pair in pairwise(ends)]


def _natural_knots(x: Floats, df: int | None, inner: ArrayLike | None) -> Floats:
    """R's knots: the ends of the range and, unless given, the quantiles 1/df, 2/df, ... between."""
    if not df:
        df = 1
    if inner is None:
        inner = np.quantile(x, np.linspace(0, 1, df + 1))
    return np.unique([x.min(), *np.atleast_1d(inner), x.max()])


def natural_basis(x: Floats, knots: Floats) -> Floats:
    """For each knot but the first, the natural cubic spline that is 1 there and 0 at the others.

    Leaving out the first leaves out the intercept. Beyond an end knot e, a spline s is the line
    s(e) + s'(e) (x - e).
    """
    from scipy.interpolate import CubicSpline

    splines = CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")
    inside = np.clip(x, knots[0], knots[-1])
    return splines(inside) + splines(inside, nu=1) * (x - inside)[:, None]


@cache
def namespace() -> dict[str, object]:
    """The built-in names of a formula. It is made on first use, so formulaic loads only then.

    formulaic passes a stateful function the `_state` that it keeps for the term.
    """
    from formulaic.transforms import TRANSFORMS
    from formulaic.utils.stateful_transforms import stateful_transform

    def factor(
        x: ArrayLike,
        contrasts: object = None,
        *,
        levels: Iterable[Label] | None = None,
        _state: _State,
    ) -> object:
        return TRANSFORMS["C"](_as_factor(x, levels, _state), contrasts)

    def relevel(x: ArrayLike, ref: Label, _state: _State) -> object:
        levels = _levels_with_reference_first(x, ref, _state)
        return TRANSFORMS["C"](_as_factor(x, levels, _state))

    def natural(
        x: ArrayLike,
        df: int | None = None,
        knots: ArrayLike | None = None,
        _state: _State | None = None,
    ) -> dict[int, Floats]:
        assert _state is not None
        _check_width(df)
        values = np.asarray(x, dtype=float)
        if "knots" not in _state:
            _state["knots"] = _natural_knots(values, df, knots)
        return dict(enumerate(natural_basis(values, _state["knots"]).T, start=1))

    def spline(
        x: ArrayLike, df: int | None = None, _state: _State | None = None, **settings: object
    ) -> object:
        _check_width(df)
        settings.setdefault("extrapolation", "extend")
        return TRANSFORMS["bs"](x, df, _state=_state, **settings)

    def poly(
        x: ArrayLike, degree: int = 1, raw: bool = False, _state: _State | None = None
    ) -> object:
        _check_width(degree)
        return TRANSFORMS["poly"](x, degree, raw, _state=_state)

    def as_numeric(x: ArrayLike) -> Floats:
        try:
            return np.asarray(x, dtype=float)
        except ValueError:
            raise FormulaError("as.numeric() was given labels") from None

    def offset(x: ArrayLike) -> Floats:
        values = np.asarray(x)
        if values.ndim != 1 or values.dtype.kind not in "biuf":
            raise FormulaError("an offset must be one number for each row")
        return values.astype(float)

    return {
        **{name: getattr(np, name) for name in _NUMPY},
        **{name: TRANSFORMS[name] for name in _FORMULAIC},
        "np": np,
        "contr": TRANSFORMS["contr"],
        "C": stateful_transform(factor),
        "relevel": stateful_transform(relevel),
        "bs": stateful_transform(spline),
        "ns": stateful_transform(natural),
        # The df of cr counts the intercept, and that of ns does not.
        "cr": stateful_transform(lambda x, df, _state=None: natural(x, df - 1, _state=_state)),
        "poly": stateful_transform(poly),
        "cut": stateful_transform(_cut),
        "log": _log,
        "interaction": stateful_transform(_interaction),
        "ifelse": _ifelse,
        "pmin": np.minimum,
        "pmax": np.maximum,
        "c": lambda *values: list(values),
        "as_numeric": as_numeric,
        "offset": offset,
    }
