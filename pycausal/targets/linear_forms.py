"""Each arm's estimate as a weighted sum of outcomes, Σ c y, with the regression behind it.

Given the covariates and the arms, every adjustment's estimate has that form, or nearly.
A logit or a log link is taken as linear here. That bears on the small-sample correction, and not
on the estimate.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from pycausal._ext import binning
from pycausal._runtime import row_blocks
from pycausal._types import Floats, Ints, Unchecked
from pycausal.adjustments.rows import AdjustedRows
from pycausal.inference.design import SamplingDesign
from pycausal.inference.first_stage import Parametric
from pycausal.inference.leverage import LinearFit
from pycausal.inference.matrices import Matrix, beside, gram, subset
from pycausal.models.newton import pseudo_inverse
from pycausal.study.study import Study
from pycausal.targets.groups import Groups

# With this many effective units to a term, leverage moves an error by less than 0.25%, and t is
# within 0.7% of normal. A large study is then spared the work.
_UNITS_PER_TERM = 200
_LARGE_STUDY = 50_000
_SMALLEST_PROPENSITY = 1e-12  # keeps the fourth powers of weights finite


class LinearForms:
    """Each arm's estimates as weighted sums of outcomes, with the regression behind them.

    With w the arm's weights and t the target's, c is w alone or, with a parametric outcome model
    on X with the weights W, c = w + W X (X'WX)⁻¹ X'(t - w).
    """

    def __init__(
        self, study: Study, rows: AdjustedRows[Unchecked], groups: Groups, regressions: bool
    ) -> None:
        self._study, self._rows, self._groups = study, rows, groups
        self._regressions = regressions
        self._has_linear_model = (
            regressions and rows.outcome is not None and rows.outcome.is_fitted_to_own_rows
        )

    @property
    def weight(self) -> Floats:
        """Of each row in its own arm."""
        return self._weight_of(slice(None))

    def _weight_of(self, rows: slice) -> Floats:
        weighting = self._rows.weighting
        if weighting is None or not weighting.adjusts:
            return self._study.weight[rows]
        return self._study.weight[rows] * weighting.values[rows]

    def __iter__(self) -> Iterator[LinearFit]:
        study = self._study
        if self._has_linear_model and study.pooled_design is not None:
            yield self._regression(np.arange(study.n), study.pooled_design.matrix, self._all_arms)
            return
        for arm in self._all_arms:
            members = np.flatnonzero(study.treatment == arm)
            if self._has_linear_model:
                design = subset(study.outcome_designs[arm].matrix, members)
                yield self._regression(members, design, [arm])
            else:
                yield self._weighted_mean(members, arm)

    @property
    def _all_arms(self) -> list[int]:
        return list(range(len(self._study.arms)))

    def is_negligible(self) -> bool:
        study = self._study
        if study.known_predictions is not None and self._rows.weighting is None:
            return True  # no outcome enters the estimate
        if study.n <= _LARGE_STUDY:
            return False
        designs = [study.propensity_design, *study.outcome_designs]
        terms = max(design.width for design in designs) / self._groups.count
        needed = _UNITS_PER_TERM * max(terms, 1)
        if study.sampling.units < needed:
            return False
        if study.cluster is None:
            return bool(self.sizes.min() >= needed)
        return bool(self._effective_units(study.sampling).min() >= needed)

    @cached_property
    def sizes(self) -> Floats:
        """Groups by arms: Kish's effective number of rows, by the weights alone."""
        return self._effective_units(SamplingDesign(self._study.n))

    def _effective_units(self, design: SamplingDesign) -> Floats:
        arms, count = len(self._study.arms), self._groups.count * len(self._study.arms)
        clusters = 1 if design.cluster is None else design.units
        totals = np.zeros((clusters * count, 2))  # of the weights, and of their squares
        for rows in row_blocks(design.n, 4):
            cell, weight = self._study.treatment[rows], self._weight_of(rows)
            if self._groups.codes is not None:
                cell = self._groups.codes[rows] * arms + cell
            if design.cluster is not None:
                cell = design.cluster[rows] * count + cell
            binning.add_by_group(cell, weight, np.array([np.ones(len(weight)), weight]).T, totals)
        sums, squares = totals.T.reshape(2, clusters, count)
        if design.cluster is not None:
            squares = np.square(sums)
        return np.asarray(sums.sum(axis=0) ** 2 / squares.sum(axis=0)).reshape(-1, arms)

    def _estimates(self, arms: list[int]) -> Ints:
        """Their numbers, an arm at a time."""
        first = np.arange(self._groups.count) * len(self._study.arms)
        return np.concatenate([first + arm for arm in arms])

    def _per_unit_of_target(self) -> Floats:
        groups, weight = self._groups, self._study.weight
        return 1 / groups.at_rows(groups.dot(weight, self._rows.target.values))

    def _weighted_mean(self, members: Ints, arm: int) -> LinearFit:
        groups, weight = self._groups.take(members), self.weight[members]
        if self._rows.normalised or self._rows.weighting is None:
            c = weight / groups.at_rows(groups.total(weight))
        else:
            c = (self.weight * self._per_unit_of_target())[members]
        design: Matrix = groups.columns(np.ones(len(members)))
        balanced = [subset(each, members) for each in self.designs_behind_weights(arm)]
        if balanced:
            design = beside([design, *balanced])
        return LinearFit(members, design, weight, groups.columns(c), self._estimates([arm]))

    def imbalance(self, fit: LinearFit, design: Matrix) -> Floats:
        """Groups by columns: an arm's weighted means of a design, less the target's."""
        c = fit.outcome_weights
        target = self._study.weight * self._rows.target.values * self._per_unit_of_target()
        in_arm = c.T @ subset(design, fit.rows) / c.sum(axis=0)[:, None]
        return in_arm - self._groups.sums_of(design, target)

    def weights_df(self, arm: int) -> Floats:
        """For each group, the effective number of terms in an arm's sum of squared weights.

        With p a row's chance of the arm and u its weight there, it is (Σ p u²)² / Σ p u⁴. Those
        sums run over all the rows, so they show the great weights that no row happened to get.
        """
        weighting, study = self._rows.weighting, self._study
        assert weighting is not None and weighting.propensity is not None
        propensity = np.maximum(weighting.propensity, _SMALLEST_PROPENSITY)
        own = np.take_along_axis(propensity, study.treatment[:, None], axis=1)[:, 0]
        squared_weight = np.square(self.weight * own / propensity[:, arm])
        expected = propensity[:, arm] * squared_weight
        return self._groups.total(expected) ** 2 / self._groups.dot(expected, squared_weight)

    def designs_behind_weights(self, arm: int) -> list[Matrix]:
        """Fitted weights balance these, which takes from the residuals as a regression does."""
        rows = self._rows
        if not self._regressions or rows.weighting is None or rows.outcome is not None:
            return []
        if arm == rows.population.focal:
            return []
        slopes = [each.slope for each in rows.weighting.dependences if isinstance(each, Parametric)]
        designs = {id(slope.design): slope.design for slope in slopes if slope.design is not None}
        return list(designs.values())

    def _regression(self, members: Ints, design: Matrix, arms: list[int]) -> LinearFit:
        study, groups = self._study, self._groups
        weight, scale = study.weight[members], self._per_unit_of_target()
        target = study.weight * self._rows.target.values * scale
        inverse = pseudo_inverse(gram(design, weight))
        columns = []
        for arm in arms:
            direct = np.zeros(study.n)
            if self._rows.weighting is not None:
                direct = self.weight * scale * (study.treatment == arm)
            unmet = groups.sums_of(study.outcome_designs[arm].matrix, target - direct)
            c = design @ (inverse @ unmet.T)
            c *= weight[:, None]
            columns.append(c + groups.take(members).columns(direct[members]))
        fit = LinearFit(members, design, weight, np.hstack(columns), self._estimates(arms))
        if groups.codes is None or self._rows.weighting is None:
            return fit
        # Each group's weighted residuals are centred on their own mean.
        indicators = groups.take(members).columns(np.ones(len(members)))
        return replace(fit, design=beside([design, indicators]))
