"""The result of an `*_l1` method."""

from dataclasses import dataclass

import pandas as pd

from pycausal._errors import PycausalError
from pycausal._numbers import formatter
from pycausal._types import Floats
from pycausal.report.distances import DistanceReport
from pycausal.report.estimates import Cell, cells_of
from pycausal.report.record import Body, Call, Record
from pycausal.results.base import Plot
from pycausal.results.sensitivity import BoundedResult
from pycausal.targets.l1.analysis import DistanceEstimates
from pycausal.targets.l1.kept import KeptFit
from pycausal.targets.sensitivity.analysis import Bounded
from pycausal.targets.sensitivity.distances import bounded_distances
from pycausal.targets.sensitivity.scales import Scales


@dataclass(frozen=True, repr=False, eq=False)
class L1Result(BoundedResult):
    """The result of an `*_l1` method.

    `tidy()` adds `total_variation`, which is half the distance; `noise_floor`, the distance that
    chance alone would give; and `debiased`, the estimate with that noise taken out. The plot kinds
    are "densities", "bandwidth" and, with `site=`, "sites".

    Examples
    --------
    >>> from pycausal import datasets, fit
    >>> result = fit("wt82_71 ~ qsmk | age", datasets.load("nhefs"), method="dr_l1")
    >>> list(result.densities().columns)
    ['arm', 'wt82_71', 'density', 'conf_low', 'conf_high', 'band_low', 'band_high']
    """

    _densities: pd.DataFrame
    _regions: pd.DataFrame
    _sites: pd.DataFrame | None
    _kept: KeptFit

    def densities(self) -> pd.DataFrame:
        """Return each arm's density, with pointwise intervals and a uniform band.

        For a discrete outcome or a count, and in rows marked `point_mass`, `density` is a
        probability.
        With sites, it is the mean of their densities.
        """
        return self._densities.copy()

    def regions(self) -> pd.DataFrame:
        """Return the ranges of the outcome that each arm makes more likely than the reference.

        Their gains add up to the total variation. With sites they are those of the mean densities,
        and add up to less. For a vector outcome, `low` and `high` are the corners of the box around
        each region.
        """
        return self._regions.copy()

    def sites(self) -> pd.DataFrame:
        """Return each site's distance, in the tidy columns with `site` and `nobs`."""
        if self._sites is None:
            raise PycausalError("This fit has no sites. Pass site= to fit.")
        return self._sites.copy()

    def test_joint(self) -> pd.DataFrame:
        """Test that no two arms differ. `statistic` is the mean distance over all pairs of arms."""
        self._record.check_covariates()
        return pd.DataFrame([self._kept.test_joint(self._table)._asdict()])

    def _at_level(self, level: float) -> pd.DataFrame:
        if self._kept.inference.bootstrap == "refit" and self._kept.refits is None:
            raise self._lacks("another level")
        return self._kept.at_level(level)

    def _smallest_p_values(self) -> Floats:
        return self._kept.smallest_p_values()

    @property
    def _quantity(self) -> str:
        return "distance"

    def _bounded(self, scales: Scales) -> list[Bounded]:
        if self._sites is not None:
            raise PycausalError(
                "A mean over sites has no one bound. Fit a site by itself, with subset=, or fit "
                "without site= and with the site among the covariates."
            )
        return bounded_distances(scales, self._kept, self._table)

    @property
    def _report(self) -> DistanceReport:
        return DistanceReport(
            record=self._record,
            tidy=self._table,
            densities=self._densities,
            regions=self._regions,
            sites=self._sites,
            kept=self._kept,
        )

    def _body(self) -> Body:
        return self._report.body()

    def _cells(self) -> dict[str, Cell]:
        cells, write = cells_of(self._body().tables[0]), formatter([0.1])
        errors = dict(zip(self._table["term"], map(write, self._table["std_error"]), strict=True))
        return {term: cell._replace(std_error=errors[term]) for term, cell in cells.items()}

    def _plots(self) -> dict[str, Plot]:
        plots: dict[str, Plot] = {}
        if self._sites is not None:
            plots["sites"] = self._report.plot_sites
        plots["densities"] = self._report.plot_densities
        plots["bandwidth"] = self._report.plot_bandwidth
        return plots


def l1_result(estimates: DistanceEstimates, call: Call) -> L1Result:
    return L1Result(
        _record=Record.of(estimates.account, call),
        _table=estimates.tidy,
        _densities=estimates.densities,
        _regions=estimates.regions,
        _sites=estimates.sites,
        _kept=estimates.kept,
    )
