"""The small-sample corrections of adjusted rows, for any target that compares arms.

Given the covariates and the arms, each adjustment's estimate is Σ c y, or nearly so. This module
finds c, and the regression whose residuals stand in for the errors. `inference.leverage` does the
rest. A logistic model is taken as linear here: that changes the correction only, not the estimate.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from pycausal._types import Floats, Ints, Unchecked
from pycausal.adjustments.rows import AdjustedRows
from pycausal.inference.design import SamplingDesign
from pycausal.inference.first_stage import Parametric
from pycausal.inference.influence import Block, Explicit
from pycausal.inference.leverage import Leverage, LinearFit, degrees_of_freedom
from pycausal.models.newton import gram, pseudo_inverse
from pycausal.study.design import take_rows
from pycausal.study.study import Study
from pycausal.targets.groups import Groups

# With this many effective units to a term, leverage moves an error by less than 0.03%. A large
# study is then spared the work.
_UNITS_PER_TERM = 2_000
_LARGE_STUDY = 50_000


@dataclass(frozen=True)
class Correction:
    """What a small sample asks of the estimates of each group and arm.

    Attributes
    ----------
    inflation
        The factor on each row's residual, beyond what the design's formula has already.
    df
        Groups by arms by arms: the degrees of freedom of a difference or, on the diagonal, of
        one arm.
    size
        Groups by arms: the effective number of rows, (Σ c)² / Σ c².
    slopes
        For each arm, the fitted terms besides the intercept that fall to each group.
    refit_scale
        Groups by arms: the factor on the spread of refits, which lack any inflation.
    """

    inflation: Floats | float
    df: Floats
    size: Floats
    slopes: Floats
    refit_scale: Floats


class SmallSample:
    """The corrections of one fit. Without `regressions`, each arm is taken as a weighted mean."""

    def __init__(
        self, study: Study, rows: AdjustedRows[Unchecked], groups: Groups, regressions: bool = True
    ) -> None:
        self._study, self._groups, self._arms = study, groups, len(study.arms)
        self._forms = _LinearForms(study, rows, groups, regressions)
        self._leverages: list[Leverage] = []
        if not self._forms.is_negligible():
            contrasts = np.kron(np.eye(groups.count), self._against_reference())
            self._leverages = [Leverage(fit, study.sampling, contrasts) for fit in self._forms]

    @property
    def is_negligible(self) -> bool:
        return not self._leverages

    def correction(self) -> Correction:
        design, shape = self._study.sampling, (self._groups.count, self._arms)
        if self.is_negligible:
            return Correction(
                inflation=1.0,
                df=np.full((*shape, self._arms), design.df),
                size=self._forms.sizes(),
                slopes=np.zeros(self._arms),
                refit_scale=np.ones(shape),
            )
        inflation = np.ones(design.n)
        slopes = np.zeros(self._arms)
        for leverage in self._leverages:
            inflation[leverage.fit.rows] = self._inflation(leverage)
            arms = np.unique(leverage.fit.estimates % self._arms)
            slopes[arms] = max(leverage.rank / shape[0] / len(arms) - 1, 0)
        squares = self._sums_of_squares(inflated=False)
        growth = self._sums_of_squares(inflated=True) / squares
        if design.strata is None:  # stratified draws allow for the mean themselves
            growth *= design.allowance_for_mean
        return Correction(
            inflation=inflation,
            df=np.array([self._df_within(group) for group in range(shape[0])]),
            size=1 / squares,
            slopes=slopes,
            refit_scale=np.sqrt(growth),
        )

    def influence(self, response: Floats) -> list[Block]:
        """What inflating the residuals of `response` adds to the estimates' influence."""
        added = np.zeros((self._study.n, self._groups.count * self._arms), order="F")
        for leverage in self._leverages:
            fit = leverage.fit
            gain = (self._inflation(leverage) - 1) * leverage.residuals(response[fit.rows])
            for estimate, c in zip(fit.estimates, fit.outcome_weights.T, strict=True):
                added[fit.rows, estimate] = c * gain
        return [Explicit(added)]

    def unseen_covariance(self, response: Floats) -> Floats:
        """The noise of the rows that are fitted exactly, at the other rows' residual variance."""
        count = self._groups.count * self._arms
        total = np.zeros((count, count))
        for leverage in self._leverages:
            fit = leverage.fit
            if leverage.unseen_rows.any():
                residual = leverage.residuals(response[fit.rows])
                variance = residual @ residual / max(len(residual) - leverage.rank, 1)
                c = fit.outcome_weights[leverage.unseen_rows]
                total[np.ix_(fit.estimates, fit.estimates)] += variance * c.T @ c
        return total

    def _inflation(self, leverage: Leverage) -> Floats:
        return leverage.inflation / np.sqrt(self._study.sampling.allowance_for_mean)

    def _against_reference(self) -> Floats:
        arms, identity = self._study.arms, np.eye(self._arms)
        return identity[:, arms.others] - identity[:, [arms.reference]]

    def _df_within(self, group: int) -> Floats:
        pairs = list(combinations_with_replacement(range(self._arms), 2))
        contrasts = np.zeros((self._groups.count, self._arms, len(pairs)))
        for place, (arm, versus) in enumerate(pairs):
            contrasts[group, versus, place] = -1
            contrasts[group, arm, place] = 1
        by_estimate = contrasts.reshape(-1, len(pairs))
        found = degrees_of_freedom(self._leverages, by_estimate, self._study.sampling)
        df = np.empty((self._arms, self._arms))
        for (arm, versus), value in zip(pairs, found, strict=True):
            df[arm, versus] = df[versus, arm] = value
        return df

    def _sums_of_squares(self, inflated: bool) -> Floats:
        """Σ c² over (Σ c)², for each group and arm."""
        squares = np.zeros(self._groups.count * self._arms)
        for leverage in self._leverages:
            c = leverage.fit.outcome_weights
            totals = c.sum(axis=0)
            if inflated:
                c = c * self._inflation(leverage)[:, None]
            squares[leverage.fit.estimates] = np.einsum("ig,ig->g", c, c) / totals**2
        return squares.reshape(-1, self._arms)


class _LinearForms:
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
        self._weight = study.weight
        if rows.weighting is not None:
            self._weight = study.weight * rows.weighting.values

    def __iter__(self) -> Iterator[LinearFit]:
        study = self._study
        if self._has_linear_model and study.pooled_design is not None:
            yield self._regression(np.arange(study.n), study.pooled_design.white, self._all_arms)
            return
        for arm in self._all_arms:
            members = np.flatnonzero(study.treatment == arm)
            if self._has_linear_model:
                design = take_rows(study.outcome_designs[arm].white, members)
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
        terms = max(design.white.shape[1] for design in designs) / self._groups.count
        needed = _UNITS_PER_TERM * max(terms, 1)
        if study.sampling.units < needed:
            return False
        return bool(self._effective_units(study.sampling).min() >= needed)

    def sizes(self) -> Floats:
        """Groups by arms: Kish's effective number of rows, by the weights alone."""
        return self._effective_units(SamplingDesign(self._study.n))

    def _effective_units(self, design: SamplingDesign) -> Floats:
        arms, count = len(self._study.arms), self._groups.count * len(self._study.arms)
        cell, weight = self._study.treatment, self._weight
        if self._groups.codes is not None:
            cell = self._groups.codes * arms + cell
        if design.cluster is not None:
            totals = np.bincount(design.cluster * count + cell, weight, design.units * count)
            totals = totals.reshape(-1, count)
            sizes = totals.sum(axis=0) ** 2 / np.square(totals).sum(axis=0)
        else:
            sizes = np.bincount(cell, weight) ** 2 / np.bincount(cell, weight * weight)
        return sizes.reshape(-1, arms)

    def _estimates(self, arms: list[int]) -> Ints:
        """Their numbers, an arm at a time."""
        first = np.arange(self._groups.count) * len(self._study.arms)
        return np.concatenate([first + arm for arm in arms])

    def _per_unit_of_target(self) -> Floats:
        groups, weight = self._groups, self._study.weight
        return 1 / groups.at_rows(groups.dot(weight, self._rows.target.values))

    def _weighted_mean(self, members: Ints, arm: int) -> LinearFit:
        groups, weight = self._groups.take(members), self._weight[members]
        if self._rows.normalised or self._rows.weighting is None:
            c = weight / groups.at_rows(groups.total(weight))
        else:
            c = (self._weight * self._per_unit_of_target())[members]
        design = groups.columns(np.ones(len(members)))
        balanced = [take_rows(each, members) for each in self._designs_behind_weights(arm)]
        if balanced:
            design = np.vstack([design.T, *(each.T for each in balanced)]).T
        return LinearFit(members, design, weight, groups.columns(c), self._estimates([arm]))

    def _designs_behind_weights(self, arm: int) -> list[Floats]:
        """Fitted weights balance these, which takes from the residuals as a regression does."""
        rows = self._rows
        if not self._regressions or rows.weighting is None or rows.outcome is not None:
            return []
        if arm == rows.population.focal:
            return []
        slopes = [each.slope for each in rows.weighting.dependences if isinstance(each, Parametric)]
        designs = {id(slope.design): slope.design for slope in slopes if slope.design is not None}
        return list(designs.values())

    def _regression(self, members: Ints, design: Floats, arms: list[int]) -> LinearFit:
        study, groups = self._study, self._groups
        weight, scale = study.weight[members], self._per_unit_of_target()
        target = study.weight * self._rows.target.values * scale
        inverse = pseudo_inverse(gram(design, weight))
        columns = []
        for arm in arms:
            direct = np.zeros(study.n)
            if self._rows.weighting is not None:
                direct = self._weight * scale * (study.treatment == arm)
            unmet = groups.sums_of(study.outcome_designs[arm].white, target - direct)
            c = design @ (inverse @ unmet.T)
            c *= weight[:, None]
            columns.append(c + groups.take(members).columns(direct[members]))
        fit = LinearFit(members, design, weight, np.hstack(columns), self._estimates(arms))
        if groups.codes is None or self._rows.weighting is None:
            return fit
        # Each group's weighted residuals are centred on their own mean.
        indicators = groups.take(members).columns(np.ones(len(members)))
        return replace(fit, design=np.hstack([design, indicators]))
