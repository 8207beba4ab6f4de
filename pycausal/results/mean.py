"""The result of a `*_mean` method."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial

import pandas as pd

from pycausal.reading.columns import find_label
from pycausal.report import means
from pycausal.report.estimates import Cell, cells_of
from pycausal.report.record import Body, Call, Record
from pycausal.results.base import Plot, Result
from pycausal.targets.mean.analysis import MeanEstimates
from pycausal.targets.mean.comparison import Comparison


@dataclass(frozen=True, repr=False, eq=False)
class MeanResult(Result):
    """The result of a `*_mean` method. Its plot kinds are "effects" and "means".

    Examples
    --------
    >>> from pycausal import datasets, fit
    >>> result = fit("wt82_71 ~ qsmk", datasets.load("nhefs"), method="rct_mean")
    >>> result.means()["estimate"].round(2).tolist(), result.contrast(0, 1)["term"].tolist()
    ([1.98, 4.53], ['0 vs 1'])
    """

    _comparison: Comparison

    def means(self) -> pd.DataFrame:
        """Return each arm's mean, in the tidy columns."""
        return self._comparison.of_means()

    def vcov(self) -> pd.DataFrame:
        """Return the covariance matrix of the arms' means."""
        labels = [str(label) for label in self._record.arms.labels]
        return pd.DataFrame(self._comparison.covariance.copy(), labels, labels)

    def contrast(self, a: Hashable, b: Hashable) -> pd.DataFrame:
        """Return arm `a` against arm `b` on the fit's scale, in the tidy columns."""
        labels = self._record.arms.labels
        pair = (find_label(a, labels, "Arm"), find_label(b, labels, "Arm"))
        return self._comparison.of_pairs([pair])

    def _body(self) -> Body:
        return means.body(self._record, self._table, self.means(), self._comparison.scale)

    def _cells(self) -> dict[str, Cell]:
        return cells_of(self._body().tables[0])

    def _plots(self) -> dict[str, Plot]:
        scale = self._comparison.scale
        return {
            "effects": partial(means.plot_effects, self._record, self._table, scale),
            "means": partial(means.plot_means, self._record, self.means()),
        }


def mean_result(estimates: MeanEstimates, call: Call) -> MeanResult:
    return MeanResult(
        _record=Record.of(estimates.account, call),
        _table=estimates.tidy,
        _comparison=estimates.comparison,
    )
