"""What a curve runs over: its columns, their ranges and groups, and its grids."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pycausal import _limits
from pycausal._checks import is_count
from pycausal._errors import DataError, PycausalError
from pycausal._types import Floats, Ints
from pycausal.reading.columns import clean, find_label, is_categorical, raw_column
from pycausal.reading.frames import as_frame
from pycausal.smoothing.descriptive import quantiles
from pycausal.smoothing.local_polynomial import Places
from pycausal.study.study import Factor

_DEFAULT_COUNTS = {0: 1, 1: 50, 2: 15, 3: 7}
_RESERVED = (
    "term",
    "estimate",
    "std_error",
    "conf_low",
    "conf_high",
    "p_value",
    "band_low",
    "band_high",
)


@dataclass(frozen=True)
class Domain:
    """`groups` lists the combinations of labels that occur; `rows.group` indexes it.

    `quantiles` is groups by (least, low end of the grid, high end, greatest) by coordinates.
    """

    numbers: tuple[str, ...]
    factors: tuple[str, ...]
    groups: tuple[tuple[Any, ...], ...]
    rows: Places
    quantiles: Floats

    @classmethod
    def of(
        cls,
        names: tuple[str, ...],
        x: Floats,
        factors: tuple[Factor, ...],
        weight: Floats,
        tail: float,
    ) -> "Domain":
        group: Ints | None = None
        groups: list[tuple[Any, ...]] = [()]
        if factors:
            sizes = [len(factor.labels) for factor in factors]
            cells, group = np.unique(
                np.ravel_multi_index([f.codes for f in factors], sizes), return_inverse=True
            )
            _limits.check(len(cells), _limits.LEVELS, "Groups in by=", "Merge levels.")
            codes = zip(*np.unravel_index(cells, sizes), strict=True)
            groups = [
                tuple(f.labels[c] for f, c in zip(factors, each, strict=True)) for each in codes
            ]
        ends = np.empty((len(groups), 4, len(names)))
        for place in range(len(groups)):
            members = slice(None) if group is None else group == place
            for axis in range(len(names)):
                found = quantiles(x[members, axis], weight[members], [0, tail, 1 - tail, 1])
                ends[place, :, axis] = found if found[1] < found[2] else found[[0, 0, 3, 3]]
        return cls(names, tuple(f.name for f in factors), tuple(groups), Places(x, group), ends)

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.numbers, *self.factors)

    @property
    def columns(self) -> list[str]:
        """The names in tidy tables, where they must not clash with the estimates'."""
        return [f"{name}_" if name in _RESERVED else name for name in self.names]

    @property
    def central(self) -> Floats:
        return np.array([self.quantiles[:, 1].min(axis=0), self.quantiles[:, 2].max(axis=0)])

    def describe(self, group: int) -> str:
        return ", ".join(
            f"{k} = {v}" for k, v in zip(self.factors, self.groups[group], strict=True)
        )

    def in_groups(self, points: list[Floats]) -> Places:
        _limits.check(
            sum(map(len, points)), _limits.GRID_POINTS, "Grid points", "Give a smaller grid=."
        )
        group = np.repeat(np.arange(len(points)), [len(each) for each in points])
        return Places(np.vstack(points), group if self.factors else None)

    def regular(self, count: int | None = None, whole: bool = False) -> Places:
        """A product grid in each group, over the central values or the whole range."""
        dim = len(self.numbers)
        if count is None:
            room = (_limits.GRID_POINTS / 2 / len(self.groups)) ** (1 / max(dim, 1))
            count = max(2, min(_DEFAULT_COUNTS[dim], int(room)))
        _limits.check(
            float(count) ** dim, _limits.GRID_POINTS, "Grid points", "grid= counts each axis."
        )
        ends = self.quantiles[:, [0, 3] if whole else [1, 2]]
        return self.products(
            [[np.linspace(low, high, count) for low, high in each.T] for each in ends]
        )

    def products(self, axes: list[list[Floats]]) -> Places:
        """For each group, all the combinations of its axes' values."""
        return self.in_groups([_product(each) for each in axes])

    def grid(self, given: Any) -> Places:
        if given is None or is_count(given):
            return self.regular(given)
        if isinstance(given, pd.DataFrame) and set(self.names) <= set(given.columns):
            places, known = self.read(given)
            if known.all() and len(places):
                return places
        try:
            if isinstance(given, Mapping):
                points = _product([np.asarray(given[name], dtype=float) for name in self.numbers])
            else:
                given = given[list(self.numbers)] if isinstance(given, pd.DataFrame) else given
                points = np.asarray(given, dtype=float).reshape(len(given), len(self.numbers))
        except (KeyError, TypeError, ValueError):
            points = np.empty((0, 0))
        if not points.size or not np.isfinite(points).all():
            raise PycausalError(
                f"grid must be a count, or finite points with a value of {', '.join(self.numbers)}."
            )
        return self.in_groups([points] * len(self.groups))

    def frame(self, points: Places) -> pd.DataFrame:
        labels = [
            [self.groups[g][k] for g in np.asarray(points.group)] for k in range(len(self.factors))
        ]
        return pd.DataFrame(dict(zip(self.columns, [*points.x.T, *labels], strict=True)))

    def as_frame(self, newdata: Any) -> pd.DataFrame:
        """Accept a frame or, for one column, its values."""
        is_values = (
            np.ndim(newdata) < 2
            and not isinstance(newdata, Mapping)
            and not hasattr(newdata, "columns")
        )
        if is_values and len(self.names) == 1:
            values = newdata if isinstance(newdata, pd.Series) else np.atleast_1d(newdata)
            return pd.DataFrame({self.names[0]: values})
        return as_frame(newdata)

    def read(self, frame: pd.DataFrame) -> tuple[Places, Floats]:
        """New rows as points, and whether each is complete and in a known group."""
        x = np.empty((len(frame), len(self.numbers)))
        for axis, name in enumerate(self.numbers):
            column = clean(raw_column(frame, name))
            if is_categorical(column) or column.dtype.kind == "M":
                raise DataError(f"{name!r} must be numeric, as it was in the fit.")
            x[:, axis] = column
        known = np.asarray(np.isfinite(x).all(axis=1))
        if not self.factors:
            return Places(x), known
        codes = []
        for place, name in enumerate(self.factors):
            labels = list(dict.fromkeys(group[place] for group in self.groups))
            found, values = pd.factorize(raw_column(frame, name))
            codes.append(
                np.array([*(_label(v, labels) for v in values), None], dtype=object)[found]
            )
        position = {group: place for place, group in enumerate(self.groups)}
        group = np.array(
            [position.get(each, -1) for each in zip(*codes, strict=True)], dtype=np.intp
        )
        return Places(x, np.maximum(group, 0)), known & (group >= 0)

    def holds(self, points: Places) -> Floats:
        """Whether each point is within the range of its group's data."""
        ends = self.quantiles[np.zeros(len(points), int) if points.group is None else points.group]
        return np.asarray(((points.x >= ends[:, 0]) & (points.x <= ends[:, 3])).all(axis=1))


def _label(value: Any, labels: list[Any]) -> Any:
    try:
        return labels[find_label(value, labels, "")]
    except DataError:
        return None


def _product(axes: list[Floats]) -> Floats:
    if not axes:
        return np.empty((1, 0))
    size = math.prod(map(len, axes))
    _limits.check(size, _limits.GRID_POINTS, "Grid points", "Give a smaller grid=.")
    return np.column_stack([each.ravel() for each in np.meshgrid(*axes, indexing="ij")])
