"""The user's own variables behind the models' terms, as a table of the study's rows shows them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from pycausal import _limits
from pycausal._errors import DataError
from pycausal._types import Floats, Ints, Label, Mask
from pycausal.reading.columns import check_finite, has_gaps, is_categorical, levels_of
from pycausal.study.sparse_terms import Column, ThinColumn, is_worth_it


@dataclass(frozen=True)
class Variable:
    """Numbers, with NaN for a gap. A factor has `labels`, and their codes, with -1 for a gap."""

    name: str
    values: Floats
    labels: tuple[Label, ...] = ()

    @classmethod
    def of(cls, column: pd.Series, as_factor: bool = False) -> "Variable":
        name = str(column.name)
        if as_factor or is_categorical(column):
            codes, labels = levels_of(column)
            remedy = "Leave it out, or merge its levels."
            _limits.check(len(labels), _limits.LEVELS, f"Levels of {name!r}", remedy)
            return cls(name, codes.astype(np.int16), tuple(labels))
        if column.dtype.kind == "M":
            raise DataError(f"{name!r} holds dates. Turn it into a number, such as days elapsed.")
        values = column.to_numpy(dtype=float, copy=True)
        check_finite(values[~np.isnan(values)], name)
        return cls(name, values)

    @property
    def is_known(self) -> Mask:
        if self.labels:
            return self.values >= 0
        return ~np.isnan(self.values)

    def columns(self) -> dict[str, Column]:
        """Itself or, for a factor, a column of 0 and 1 for each level."""
        if not self.labels:
            return {self.name: self.values}
        names = [f"{self.name}[{label}]" for label in self.labels]
        if is_worth_it(len(self.values), len(names), filled=1) and self.is_known.all():
            return {name: self._thin_level(code) for code, name in enumerate(names)}
        return {name: self.level(code) for code, name in enumerate(names)}

    def _thin_level(self, code: int) -> ThinColumn:
        rows = np.flatnonzero(self.values == code)
        return ThinColumn(len(self.values), rows, np.ones(len(rows)))

    def level(self, code: int) -> Floats:
        return np.where(self.is_known, self.values == code, np.nan)

    def take(self, rows: Ints) -> "Variable":
        return replace(self, values=self.values[rows])


@dataclass(frozen=True)
class Variables:
    """`sources` names the variables in each term.

    A model has no term for one level of each factor. `base_levels` has that level's column, under
    the name of the term that follows it.
    """

    each: tuple[Variable, ...] = ()
    sources: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    base_levels: Mapping[str, Variable] = field(default_factory=dict)

    def take(self, rows: Ints) -> "Variables":
        return replace(
            self,
            each=tuple(variable.take(rows) for variable in self.each),
            base_levels={term: level.take(rows) for term, level in self.base_levels.items()},
        )

    def around(self, terms: Mapping[str, Column]) -> dict[str, Column]:
        """The terms, with the levels that they leave out."""
        columns: dict[str, Column] = {}
        for term, values in terms.items():
            if term in self.base_levels:
                columns |= self.base_levels[term].columns()
            columns[term] = values
        return columns


def columns_of(variables: Iterable[Variable]) -> dict[str, Column]:
    return {name: values for each in variables for name, values in each.columns().items()}


def find_variables(
    columns: Mapping[str, pd.Series],
    factors: Sequence[str],
    terms: Mapping[str, Column],
) -> tuple[Variable, ...]:
    """A complete column that is a term as it stands is not copied."""
    found = []
    for name, column in columns.items():
        if name in terms and name not in factors and not has_gaps(column):
            found.append(Variable(name, np.asarray(terms[name])))
        else:
            found.append(Variable.of(column, as_factor=name in factors))
    return tuple(found)
