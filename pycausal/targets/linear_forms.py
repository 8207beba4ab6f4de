"""Each arm's estimate as a weighted sum of outcomes, Σ c y, with the regression behind it.

Given the covariates and the arms, every adjustment's estimate has that form, or nearly.
A logit or a log link is taken as linear here. That bears on the small-sample correction, and not
on the estimate.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import product

import numpy as np

from pycausal._ext import row_powers
from pycausal._runtime import row_blocks
from pycausal._types import Floats, Ints, Unchecked
from pycausal.adjustments.rows import AdjustedRows
from pycausal.inference.first_stage import Parametric
from pycausal.inference.leverage import LinearFit
from pycausal.inference.matrices import Matrix, beside, eigen, gram, subset
from pycausal.inference.skew import Residuals
from pycausal.models.newton import pseudo_inverse
from pycausal.study.study import Study
from pycausal.targets.groups import Groups

# With this many effective units to a term, leverage moves an error by less than 0.25%, and t is
# within 0.7% of normal. A large study is then spared the work. It needs as many effective terms in
# each arm's variance, and as many events.
_UNITS_PER_TERM = 200
_LARGE_STUDY = 50_000
_SMALLEST_PROPENSITY = 1e-12  # keeps the fourth powers of weights finite
_COLLINEAR = 1e-9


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
        weighting = self._rows.weighting
        if weighting is None or not weighting.adjusts:
            return self._study.weight
        return self._study.weight * weighting.values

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

    @property
    def uses_outcomes(self) -> bool:
        return self._study.known_predictions is None or self._rows.weighting is not None

    def is_negligible(self) -> bool:
        study = self._study
        if not self.uses_outcomes:
            return True
        if study.n <= _LARGE_STUDY:
            return False
        designs = [study.propensity_design, *study.outcome_designs]
        terms = max(design.width for design in designs) / self._groups.count
        needed = _UNITS_PER_TERM * max(terms, 1)
        if study.sampling.units < needed or self._fewest_events() < _UNITS_PER_TERM:
            return False
        cell, (weight,) = self._by_unit(self.weight)
        total, squares, fourth_powers = self._powers(cell, weight)
        if (total**2 < needed * squares).any():
            return False
        return bool((squares**2 >= _UNITS_PER_TERM * fourth_powers).all())

    @property
    def sizes(self) -> Floats:
        """Groups by arms: Kish's effective number of rows, by the weights alone."""
        total, squares, _ = self._powers(self._cell, self.weight)
        return np.asarray(total**2 / squares)

    def _fewest_events(self) -> float:
        """Or non-events, in an arm of a group."""
        if not self._study.is_binary:
            return np.inf
        events = np.bincount(self._cell, self._study.y)
        return float(min(events.min(), (np.bincount(self._cell) - events).min()))

    @property
    def _shape(self) -> tuple[int, int]:
        return self._groups.count, len(self._study.arms)

    @cached_property
    def _cell(self) -> Ints:
        return self._groups.cells(self._study.treatment, len(self._study.arms))

    def _by_unit(self, *values: Floats) -> tuple[Ints, list[Floats]]:
        """The cell and the totals of each unit: a row, or a cluster's part of a cell."""
        cluster, cells = self._study.cluster, math.prod(self._shape)
        if cluster is None:
            return self._cell, list(values)
        part = cluster * np.intp(cells) + self._cell
        present = np.flatnonzero(np.bincount(part))
        return present % cells, [np.bincount(part, each)[present] for each in values]

    def _powers(self, cell: Ints, weight: Floats) -> Floats:
        """The sums of the weights, their squares and their fourth powers, each groups by arms."""
        sums = np.zeros((math.prod(self._shape), 3, 1))
        for rows in row_blocks(len(cell), 4):
            row_powers.add_powers_by_group(cell[rows], np.array(weight[rows, None]), 1.0, sums)
        return sums[:, :, 0].T.reshape(3, *self._shape)

    def leans(self, residual: Floats, covariance: Floats) -> Floats:
        """Groups by arms by arms: the lean of a difference or, on the diagonal, of one arm.

        Strata and balanced covariates remove noise that these residuals still have. So a lean
        shrinks as far as the estimate's own error, from the `covariance`, is below theirs.
        """
        weight = np.abs(self.weight)
        cell, (weight, total) = self._by_unit(weight, weight * residual)
        residuals = Residuals.of(total / np.where(weight > 0, weight, 1), weight, cell, self._shape)
        groups, arms = self._shape
        within = np.einsum("gagb->gab", covariance.reshape(groups, arms, groups, arms))
        leans = np.empty((groups, arms, arms))
        for arm, versus in product(range(arms), repeat=2):
            signs = np.eye(arms)[arm] - (arm != versus) * np.eye(arms)[versus]
            squares = residuals.squares * signs**2
            plain = np.sqrt((squares * residuals.variance).sum(axis=1)) * residuals.unit
            own = np.sqrt(np.maximum(signs @ within @ signs, 0))
            share = np.divide(own, plain, np.ones(groups), where=own < plain)
            shape = residuals.pooled(among=(signs != 0) | (arm == versus))
            leans[:, arm, versus] = share * shape.lean(squares, residuals.cubes * signs)
        return leans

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

    def bias_from_imbalance(self, arm: int, y: Floats) -> Floats:
        """For each group: the imbalance that the weights leave, times the arm's slopes of y."""
        groups, designs = self._groups, self.designs_behind_weights(arm)
        design = designs[0] if len(designs) == 1 else beside(designs)
        weight = self.weight * (self._study.treatment == arm)
        weight /= weight.sum()
        totals, moments = groups.total(weight), gram(design, weight)
        means = groups.sums_of(design, weight) / totals[:, None]
        # The regression is within groups. A term that does not vary there gets no slope.
        values, vectors = eigen(moments - (totals * means.T) @ means)
        varies = values > _COLLINEAR * np.trace(moments)
        centred = y - groups.at_rows(groups.dot(weight, y) / totals)
        along = ((weight * centred) @ design) @ vectors[:, varies] / values[varies]
        slopes = vectors[:, varies] @ along
        target = self._study.weight * self._rows.target.values * self._per_unit_of_target()
        return np.asarray((means - groups.sums_of(design, target)) @ slopes)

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
