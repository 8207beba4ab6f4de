"""The functions that a formula may call, under R's names and formulaic's."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from pycausal import _limits
from pycausal._errors import DataError, FormulaError, some
from pycausal.reading.columns import find_label, levels_of

FACTORS = ("C", "factor", "as.factor", "relevel")
_NUMPY = ("sqrt", "abs", "exp", "log2", "log10", "log1p", "sin", "cos", "floor", "round", "sign")
_OTHERS = ("I", "log", "bs", "ns", "cr", "poly", "scale", "center", "ifelse", "pmin", "pmax", "c")
# From the name that a user writes to the name in the namespace.
NAMES = {name: name for name in (*_NUMPY, *_OTHERS, "relevel", "Treatment")} | {
    **dict.fromkeys(("C", "factor", "as.factor"), "C"),
    "as.numeric": "as_numeric",
    "standardize": "scale",
}
_MOST_COLUMNS = 100


def _check_width(count: Any) -> None:
    _limits.check(count or 0, _MOST_COLUMNS, "Columns in one spline or polynomial", "Use fewer.")


def _as_factor(x: Any, levels: Any, state: dict[str, Any]) -> pd.Series:
    """Code by the levels first seen, so that a new level is an error and never the reference."""
    codes, labels = levels_of(pd.Series(x))
    known = state.setdefault("levels", labels if levels is None else list(levels))
    unseen = [label for label in labels if label not in known]
    if unseen:
        raise DataError(f"the levels {some(unseen)} are not among {some(known)}")
    position = {label: place for place, label in enumerate(known)}
    recode = np.array([position[label] for label in labels])
    return pd.Series(pd.Categorical.from_codes(recode[codes], known))


@cache
def namespace() -> dict[str, Any]:
    from formulaic.transforms import TRANSFORMS
    from formulaic.utils.stateful_transforms import stateful_transform

    def factor(x: Any, contrasts: Any = None, *, levels: Any = None, _state: Any = None) -> Any:
        return TRANSFORMS["C"](_as_factor(x, levels, _state), contrasts)

    def relevel(x: Any, ref: Any, _state: Any = None) -> Any:
        labels = _state.get("levels") or levels_of(pd.Series(x))[1]
        first = labels.pop(find_label(ref, labels, "the level"))
        labels.insert(0, first)
        return TRANSFORMS["C"](_as_factor(x, labels, _state))

    def natural(x: Any, df: int | None = None, knots: Any = None, _state: Any = None) -> Any:
        """A natural cubic spline with R's knots, and without the intercept."""
        from scipy.interpolate import CubicSpline

        _check_width(df)
        x = np.asarray(x, dtype=float)
        if "knots" not in _state:
            inner = np.quantile(x, np.linspace(0, 1, (df or 1) + 1)) if knots is None else knots
            _state["knots"] = np.unique([x.min(), *np.atleast_1d(inner), x.max()])
        at = _state["knots"]
        spline = CubicSpline(at, np.eye(len(at))[:, 1:], bc_type="natural")
        edge = np.clip(x, at[0], at[-1])
        values = spline(edge) + spline(edge, 1) * (x - edge)[:, None]
        return dict(enumerate(values.T, start=1))

    def spline(x: Any, df: int | None = None, _state: Any = None, **settings: Any) -> Any:
        _check_width(df)
        return TRANSFORMS["bs"](x, df, _state=_state, **{"extrapolation": "extend", **settings})

    def poly(x: Any, degree: int = 1, raw: bool = False, _state: Any = None) -> Any:
        _check_width(degree)
        return TRANSFORMS["poly"](x, degree, raw, _state=_state)

    def as_numeric(x: Any) -> Any:
        try:
            return np.asarray(x, dtype=float)
        except ValueError:
            raise FormulaError("as.numeric() was given labels") from None

    stateful = {"C": factor, "relevel": relevel, "ns": natural, "bs": spline, "poly": poly}
    stateful["cr"] = lambda x, df, _state=None: natural(x, df - 1, _state=_state)
    return {
        **{name: TRANSFORMS[name] for name in ("I", "scale", "center", "contr", "Treatment")},
        **{name: getattr(np, name) for name in _NUMPY},
        **{name: stateful_transform(function) for name, function in stateful.items()},
        "np": np,
        "log": lambda x, base=np.e: np.log(x) / np.log(base),
        "ifelse": lambda test, yes, no: pd.Series(np.where(test, yes, no)),
        "pmin": np.minimum,
        "pmax": np.maximum,
        "c": lambda *values: list(values),
        "as_numeric": as_numeric,
    }
