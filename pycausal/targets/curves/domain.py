"""What a curve runs over: its columns, their ranges and groups, and its grids."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pycausal import _limits
from pycausal._checks import is_count
from pycausal._errors import DataError, PycausalError
from pycausal._types import Floats, Ints, Label, Mask, Rows, Unchecked
from pycausal.reading.columns import clean, find_label, is_categorical, raw_column
from pycausal.reading.frames import as_frame
from pycausal.smoothing.descriptive import quantiles
from pycausal.smoothing.order import order_statistics
from pycausal.smoothing.search import spaced
from pycausal.smoothing.windows import Places
from pycausal.study.expression import Expression
from pycausal.study.study import Factor

ESTIMATES = ("estimate", "std_error", "conf_low", "conf_high", "p_value")
_RESERVED = ("term", *ESTIMATES, "band_low", "band_high", "point_mass")
# By the number of numeric columns: the default points on each axis.
_DEFAULT_COUNTS = {0: 1, 1: 50, 2: 15, 3: 7}
_SINGLE_PRECISION = float(np.finfo(np.float32).eps)
# The second axis of `Domain.quantiles`.
_LEAST, _GRID_LOW, _GRID_HIGH, _GREATEST = range(4)


@dataclass(frozen=True)
class Domain:
    """`groups` lists the combinations of the factors' labels that occur; `rows.group` indexes it.

    `quantiles` is groups by (least, low end of the grid, high end, greatest) by numeric columns.

    A dose's `masses` are points of their own, and `rows` leaves their rows out. A discrete dose is
    reported at its `levels`. If the target population is only some of the rows, `target` marks
    them, and the `quantiles` are theirs.
    """

    numbers: tuple[str, ...]
    factors: tuple[str, ...]
    groups: tuple[tuple[Label, ...], ...]
    rows: Places
    quantiles: Floats
    masses: tuple[float, ...] = ()
    levels: tuple[float, ...] = ()
    expressions: tuple[Expression, ...] = ()
    target: Mask | None = None

    @classmethod
    def of(
        cls,
        numbers: tuple[str, ...],
        x: Floats,
        factors: tuple[Factor, ...],
        weight: Floats,
        tail: float,
    ) -> "Domain":
        """The default grid leaves out the share `tail` of the rows at each end."""
        groups, group = _combinations(factors)
        rows = Places(x, group)
        return cls(
            numbers=numbers,
            factors=tuple(factor.name for factor in factors),
            groups=groups,
            rows=rows,
            quantiles=_ends(rows, len(groups), weight, tail),
        )

    def among(self, target: Mask, weight: Floats, tail: float) -> "Domain":
        """The domain of a population of some rows, which has some in every group."""
        ends = _ends(self.rows.take(target), len(self.groups), weight[target], tail)
        return replace(self, quantiles=ends, target=target)

    @property
    def target_rows(self) -> Places:
        return self.rows if self.target is None else self.rows.take(self.target)

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.numbers, *self.factors)

    @property
    def columns(self) -> list[str]:
        """The names in tidy tables, where they must not clash with the estimates'."""
        return [f"{name}_" if name in _RESERVED else name for name in self.names]

    @property
    def central(self) -> Floats:
        """The low and the high ends of the default grid, over all the groups."""
        low = self.quantiles[:, _GRID_LOW].min(axis=0)
        high = self.quantiles[:, _GRID_HIGH].max(axis=0)
        return np.array([low, high])

    def describe(self, group: int) -> str:
        pairs = zip(self.factors, self.groups[group], strict=True)
        return ", ".join(f"{name} = {label}" for name, label in pairs)

    def regular(self, count: int | None = None, whole: bool = False) -> Places:
        """A product grid in each group, over the central values or the `whole` range."""
        dim = len(self.numbers)
        if count is None:
            room = (_limits.GRID_POINTS / 2 / len(self.groups)) ** (1 / max(dim, 1))
            count = max(2, min(_DEFAULT_COUNTS[dim], int(room)))
        _limits.check(
            float(count) ** dim, _limits.GRID_POINTS, "Grid points", "grid= counts each axis."
        )
        ends = self.quantiles[:, [_GRID_LOW, _GRID_HIGH]]
        if whole:
            ends = self.quantiles[:, [_LEAST, _GREATEST]]
        return self._in_groups(
            [_product([np.linspace(low, high, count) for low, high in each.T]) for each in ends]
        )

    def typical(self) -> Places:
        """A few observed quantiles in each group, for a summary to show."""
        if len(self.numbers) > 1:
            levels = [0.25, 0.75]
        elif self.factors:
            levels = [0.1, 0.5, 0.9]
        else:
            levels = [0.1, 0.25, 0.5, 0.75, 0.9]
        if self.levels:
            return self.grid(None)
        points, rows = [], self.target_rows
        for group in range(len(self.groups)):
            x = rows.x[_members(rows.group, group)]
            ranks = np.ceil(len(x) * np.array(levels)).astype(np.intp) - 1
            axes = [np.unique(order_statistics(each, ranks)) for each in x.T]
            points.append(_product(axes))
        return self._with_masses(self._in_groups(points))

    def _with_masses(self, points: Places) -> Places:
        if not self.masses:
            return points
        return Places(np.union1d(points.x, self.masses)[:, None])

    def grid(self, given: Unchecked) -> Places:
        """The points of `grid=`: a count, a frame of points, or the numeric columns' values."""
        if given is None or is_count(given):
            if not self.levels:
                return self._with_masses(self.regular(given))
            shown = spaced(len(self.levels), given or len(self.levels))
            return self._with_masses(Places(np.array(self.levels)[shown, None]))
        if isinstance(given, pd.DataFrame) and set(self.names) <= set(given.columns):
            places, known = self.read(given)
            if known.all() and len(places):
                return places
        try:
            points = self._numeric_points(given)
        except (KeyError, TypeError, ValueError):
            points = np.empty((0, 0))
        if not points.size or not np.isfinite(points).all():
            raise PycausalError(
                f"grid must be a count, or finite points with a value of {', '.join(self.numbers)}."
            )
        return self._in_groups([self._snapped(points)] * len(self.groups))

    def _snapped(self, x: Floats) -> Floats:
        """A file's single-precision 0.1 is the dose that the user means by 0.1."""
        for value in (*self.masses, *self.levels):
            x = np.where(np.abs(x - value) <= _SINGLE_PRECISION * abs(value), value, x)
        return x

    def _numeric_points(self, given: Unchecked) -> Floats:
        if isinstance(given, Mapping):
            return _product([np.asarray(given[name], dtype=float) for name in self.numbers])
        if isinstance(given, pd.DataFrame):
            given = given[list(self.numbers)]
        return np.asarray(given, dtype=float).reshape(len(given), len(self.numbers))

    def _in_groups(self, points: list[Floats]) -> Places:
        """Join each group's points."""
        counts = [len(each) for each in points]
        _limits.check(sum(counts), _limits.GRID_POINTS, "Grid points", "Give a smaller grid=.")
        if not self.factors:
            return Places(np.vstack(points))
        return Places(np.vstack(points), np.repeat(np.arange(len(points)), counts))

    def frame(self, points: Places) -> pd.DataFrame:
        """The points as the user's columns."""
        values: list[object] = list(points.x.T)
        for place in range(len(self.factors)):
            values.append([self.groups[group][place] for group in np.asarray(points.group)])
        return pd.DataFrame(dict(zip(self.columns, values, strict=True)))

    def as_frame(self, newdata: Unchecked) -> pd.DataFrame:
        """Accept a frame or, for one column, its values."""
        is_table = isinstance(newdata, Mapping) or hasattr(newdata, "columns")
        if is_table or len(self.names) > 1 or np.ndim(newdata) > 1:
            return self._with_expressions(as_frame(newdata))
        if not isinstance(newdata, pd.Series):
            newdata = np.atleast_1d(newdata)
        return pd.DataFrame({self.names[0]: newdata})

    def _with_expressions(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Work out any expression of `by` that the frame has no column for."""
        lacking = [each for each in self.expressions if each.name not in frame]
        return frame.assign(**{each.name: each.of_new_rows(frame) for each in lacking})

    def read(self, frame: pd.DataFrame) -> tuple[Places, Mask]:
        """New rows as points, and whether each is complete and in a known group."""
        x = np.empty((len(frame), len(self.numbers)))
        for axis, name in enumerate(self.numbers):
            column = clean(raw_column(frame, name))
            if is_categorical(column) or column.dtype.kind == "M":
                raise DataError(f"{name!r} must be numeric, as it was in the fit.")
            x[:, axis] = column
        complete = np.asarray(np.isfinite(x).all(axis=1))
        if not self.factors:
            return Places(self._snapped(x)), complete
        group = self._read_groups(frame)
        return Places(x, np.maximum(group, 0)), complete & (group >= 0)

    def _read_groups(self, frame: pd.DataFrame) -> Ints:
        """Each row's group, or -1."""
        labels = np.empty((len(frame), len(self.factors)), dtype=object)
        for place, name in enumerate(self.factors):
            known = list(dict.fromkeys(group[place] for group in self.groups))
            codes, values = pd.factorize(raw_column(frame, name))
            # A gap has the code -1, and so takes the last entry.
            matches = [_matching_label(value, known) for value in values] + [None]
            labels[:, place] = np.array(matches, dtype=object)[codes]
        position = {group: place for place, group in enumerate(self.groups)}
        return np.array([position.get(tuple(row), -1) for row in labels], dtype=np.intp)

    def holds(self, points: Places) -> Mask:
        """Whether each point is within the range of its group's data, or is a point mass."""
        least, greatest = self.range_at(points)
        within = (points.x >= least) & (points.x <= greatest)
        return np.asarray((within | np.isin(points.x, self.masses)).all(axis=1))

    def range_at(self, points: Places) -> tuple[Floats, Floats]:
        """The least and the greatest values in each point's group."""
        group = points.group
        if group is None:
            group = np.zeros(len(points), dtype=np.intp)
        return self.quantiles[group, _LEAST], self.quantiles[group, _GREATEST]


def _ends(rows: Places, groups: int, weight: Floats, tail: float) -> Floats:
    """A domain's `quantiles`."""
    ends = np.empty((groups, 4, rows.x.shape[1]))
    for place in range(groups):
        members = _members(rows.group, place)
        for axis in range(rows.x.shape[1]):
            found = quantiles(rows.x[members, axis], weight[members], [0, tail, 1 - tail, 1])
            if found[_GRID_LOW] >= found[_GRID_HIGH]:
                found[_GRID_LOW], found[_GRID_HIGH] = found[_LEAST], found[_GREATEST]
            ends[place, :, axis] = found
    return ends


def _combinations(
    factors: tuple[Factor, ...],
) -> tuple[tuple[tuple[Label, ...], ...], Ints | None]:
    """The combinations of labels that occur, and each row's. With no factors there is one."""
    if not factors:
        return ((),), None
    sizes = [len(factor.labels) for factor in factors]
    cell = np.ravel_multi_index([factor.codes for factor in factors], sizes)
    cells, group = np.unique(cell, return_inverse=True)
    _limits.check(len(cells), _limits.LEVELS, "Groups in by=", "Merge levels.")
    groups = tuple(
        tuple(factor.labels[code] for factor, code in zip(factors, codes, strict=True))
        for codes in np.transpose(np.unravel_index(cells, sizes))
    )
    return groups, group


def _members(group: Ints | None, place: int) -> Rows:
    if group is None:
        return slice(None)
    return group == place


def _matching_label(value: object, labels: Sequence[Label]) -> Label:
    try:
        return labels[find_label(value, labels, "")]
    except DataError:
        return None


def _product(axes: list[Floats]) -> Floats:
    """All the combinations of the axes' values."""
    if not axes:
        return np.empty((1, 0))
    size = math.prod(map(len, axes))
    _limits.check(size, _limits.GRID_POINTS, "Grid points", "Give a smaller grid=.")
    return np.column_stack([each.ravel() for each in np.meshgrid(*axes, indexing="ij")])
