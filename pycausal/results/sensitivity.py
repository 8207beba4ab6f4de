"""What `sensitivity()` returns, and the results that have it."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from pycausal._checks import is_number, is_sequence
from pycausal._errors import PycausalError
from pycausal._types import Unchecked
from pycausal.report.canvas import retitled
from pycausal.report.sensitivity import SensitivityReport
from pycausal.report.summary import Summary
from pycausal.results.base import Result
from pycausal.targets.sensitivity.analysis import Bounded, SensitivityEstimates, analyse
from pycausal.targets.sensitivity.scales import Scales

if TYPE_CHECKING:
    from pycausal.report.canvas import Axes, Figure


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity:
    """How far a hidden confounder could move a fit's estimates. Print it for the report.

    Examples
    --------
    >>> from pycausal import datasets, fit
    >>> result = fit("wt82_71 ~ qsmk | age + wt71", datasets.load("nhefs"), method="dr_mean")
    >>> found = result.sensitivity(benchmark=["age"])
    >>> found.tidy()["robustness"].round(2).tolist(), found.benchmarks()["benchmark"].tolist()
    ([0.17], ['age'])
    """

    _report: SensitivityReport

    def tidy(self) -> pd.DataFrame:
        """Return each estimate's bounds, a confidence interval about them, and its robustness.

        `interval_low` and `interval_high` are the fit's own interval if the shares are 0, and no
        confounder narrows them. `conf_low` and `conf_high` are the bounds' one-sided limits.
        `robustness` is the share, of the outcome and of the treatment alike, at which a bound
        reaches no effect. `robustness_interval` is that at which the interval does, and
        `robustness_conf` the limit. Means also have `e_value`, and `e_value_conf` for the nearer
        end of the fit's interval.
        """
        return self._report.found.tidy.copy()

    def benchmarks(self) -> pd.DataFrame:
        """Return each benchmark's two shares, and the bounds and interval that they give."""
        return self._report.found.benchmarks.copy()

    def summary(self) -> Summary:
        """Return the report."""
        return self._report.summary()

    def to_markdown(self) -> str:
        """Return the report as Markdown."""
        return self.summary().to_markdown()

    def to_latex(self) -> str:
        """Return the report as a LaTeX fragment."""
        return self.summary().to_latex()

    def to_html(self) -> str:
        """Return the report as an HTML fragment."""
        return self.summary().to_html()

    def plot(self, ax: "Axes | None" = None, *, title: str | None = None) -> "Figure":
        """Draw the contours of the bound nearer to no effect: for quantiles, of the most robust."""
        return retitled(self._report.plot(ax), ax, title)

    def __repr__(self) -> str:
        return str(self.summary())

    _repr_html_ = to_html


def _as_list(names: Unchecked) -> list[Unchecked]:
    return list(names) if is_sequence(names) else [names]


class BoundedResult(Result):
    """A result whose estimates can be bounded for hidden confounding."""

    def sensitivity(
        self,
        outcome_share: float = 0.03,
        treatment_share: float = 0.03,
        benchmark: str | Sequence[str | Sequence[str]] | None = None,
    ) -> Sensitivity:
        """Ask how strong a hidden confounder would have to be to explain the effect away.

        Parameters
        ----------
        outcome_share : float
            The share of the outcome's residual variance that the confounder explains.
        treatment_share : float
            The share of the weights' second moment that is due to it. This is about its share of
            the treatment's residual variance.
        benchmark : list of str, optional
            Covariates to measure in the same way. A list within the list is measured together.
        """
        for name, share in {"outcome": outcome_share, "treatment": treatment_share}.items():
            if not (is_number(share) and 0 <= share < 1):
                raise PycausalError(f"{name}_share must be from 0 up to 1, such as 0.03.")
        groups = [_as_list(each) for each in _as_list(() if benchmark is None else benchmark)]
        record = self._record
        scales = Scales.of(self._cohort("sensitivity()"), record.arms, record.diagnostics)
        with self._running():
            found = analyse(self._bounded(scales), scales, outcome_share, treatment_share, groups)
            found = self._with_e_values(found, scales)
        report = SensitivityReport(
            found=found,
            title=f"{self._body().title} ({record.adjustment})",
            quantity=self._quantity,
            treatment=record.arms.name,
            outcome=record.outcome,
            level=record.level,
            coding=dict(record.facts).get("Coding"),
        )
        return Sensitivity(report)

    @abstractmethod
    def _bounded(self, scales: Scales) -> list[Bounded]: ...

    def _with_e_values(self, found: SensitivityEstimates, scales: Scales) -> SensitivityEstimates:
        return found
