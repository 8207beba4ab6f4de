"""The result of a `*_mean` method."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from pycausal._types import Floats
from pycausal.inference.multiplicity import smallest_p_values
from pycausal.reading.columns import find_label
from pycausal.report import means
from pycausal.report.estimates import Cell, cells_of
from pycausal.report.record import Body, Call, Record
from pycausal.results.base import Plot
from pycausal.results.sensitivity import BoundedResult
from pycausal.targets.mean.analysis import MeanEstimates
from pycausal.targets.mean.comparison import Comparison
from pycausal.targets.pooling import Imputed
from pycausal.targets.sensitivity.analysis import Bounded, SensitivityEstimates
from pycausal.targets.sensitivity.means import bounded_means, e_values, two_values
from pycausal.targets.sensitivity.scales import Scales


@dataclass(frozen=True, repr=False, eq=False)
class MeanResult(BoundedResult):
    """The result of a `*_mean` method. Its plot kinds are "effects" and "means".

    Examples
    --------
    >>> from pycausal import datasets, fit
    >>> result = fit("wt82_71 ~ qsmk", datasets.load("nhefs"), method="rct_mean")
    >>> result.means()["estimate"].round(2).tolist(), result.contrast(0, 1)["term"].tolist()
    ([1.98, 4.53], ['0 vs 1'])
    """

    _comparison: Comparison
    _influence: Floats | None = None  # on each arm's mean
    _predictions: tuple[Floats, ...] = ()

    @property
    def influence(self) -> pd.DataFrame:
        """A column per contrast, on your index: about how far each row moves the estimate.

        Without the row, the estimate would be about that much lower.
        """
        values = self._comparison.influence_on_effects(self._on_means("influence"))
        return pd.DataFrame(values, self._record.sample.whole_index, list(self._table["term"]))

    def test_joint(self) -> pd.DataFrame:
        """Test that no two arms' means differ. `statistic` is Wald's chi-square."""
        return pd.DataFrame([self._comparison.test_joint()._asdict()])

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

    def _on_means(self, member: str) -> Floats:
        if self._influence is None:
            raise self._lacks(member)
        return self._influence

    def _at_level(self, level: float) -> pd.DataFrame:
        comparison = self._comparison
        comparison = replace(comparison, confidence=replace(comparison.confidence, level=level))
        return comparison.of_pairs(comparison.reference_pairs)

    def _smallest_p_values(self) -> Floats:
        gradient = self._comparison.gradient()
        return smallest_p_values(gradient @ self._comparison.covariance @ gradient.T)

    def _imputed(self, first: pd.DataFrame) -> Imputed:
        df = [self._comparison.df_of(*pair) for pair in self._comparison.reference_pairs]
        return Imputed(self._table, self._record.level, np.array(df))

    def _imputed_means(self) -> Imputed:
        df = [self._comparison.df_of(arm, arm) for arm in range(len(self._record.arms))]
        return Imputed(self.means(), self._record.level, np.array(df))

    @property
    def _quantity(self) -> str:
        return self._comparison.scale.replace("_", " ")

    def _bounded(self, scales: Scales) -> list[Bounded]:
        influence = self._on_means("sensitivity()")
        return bounded_means(scales, self._comparison, influence, self._predictions)

    def _with_e_values(self, found: SensitivityEstimates, scales: Scales) -> SensitivityEstimates:
        tidy = found.tidy.join(e_values(scales, self._comparison))
        return replace(found, tidy=tidy, two_values=two_values(scales))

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
        _influence=estimates.influence,
        _predictions=estimates.predictions,
    )
