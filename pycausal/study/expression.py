"""One value for each row, from some columns, which can be worked out for later rows too."""

from dataclasses import dataclass, field

import pandas as pd

from pycausal._types import Unchecked
from pycausal.reading.columns import Columns, clean, raw_column
from pycausal.study import encoding
from pycausal.study.filling import gaps_in_terms
from pycausal.study.formula import Terms


@dataclass(frozen=True)
class Expression:
    """Such as log(income), with what it learned of the fitted rows, such as the breaks of cut()."""

    name: str
    terms: Terms
    state: dict[str, Unchecked] = field(default_factory=dict)

    def of(self, columns: Columns) -> pd.Series:
        return encoding.evaluate(self.terms, columns, self.state).rename(self.name)

    def of_new_rows(self, frame: pd.DataFrame) -> pd.Series:
        """On the frame's own index. A gap that the expression does not fill gives a gap."""
        given = pd.DataFrame({name: clean(raw_column(frame, name)) for name in self.terms.columns})
        complete = given
        for gaps in gaps_in_terms(self.terms, dict(given.items())).values():
            complete = complete.drop(given.index[gaps], errors="ignore")
        values = self.of({name: complete[name].reset_index(drop=True) for name in complete})
        return values.set_axis(complete.index).reindex(given.index).set_axis(frame.index)
