"""The small-sample corrections of adjusted rows, for any target that compares arms.

`linear_forms` writes each estimate as Σ c y, and `inference.leverage` corrects such a sum.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from pycausal._types import Floats, Unchecked
from pycausal.adjustments.rows import AdjustedRows
from pycausal.inference.covariance import variances
from pycausal.inference.design import SamplingDesign
from pycausal.inference.first_stage import first_stage
from pycausal.inference.influence import Block, Explicit
from pycausal.inference.leverage import Leverage, LinearFit, degrees_of_freedom
from pycausal.study.study import Study
from pycausal.targets.groups import Groups
from pycausal.targets.linear_forms import LinearForms

# Fitted weights return at most terms / rows of the variance, which is left out below 1 / this.
_ROWS_PER_TERM = 100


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
    """The corrections of one fit. Without `regressions`, each arm is taken as a weighted mean.

    `fits` are the regressions behind the estimates, if they are not those of `linear_forms`.
    """

    def __init__(
        self,
        study: Study,
        rows: AdjustedRows[Unchecked],
        groups: Groups,
        regressions: bool = True,
        fits: Iterable[LinearFit] | None = None,
    ) -> None:
        self._study, self._groups, self._arms = study, groups, len(study.arms)
        self._rows = rows
        self._forms = LinearForms(study, rows, groups, regressions)
        self._leverages: list[Leverage] = []
        if not self._forms.is_negligible():
            contrasts = np.kron(np.eye(groups.count), self._against_reference())
            if fits is None or not regressions:
                fits = self._forms
            self._leverages = [Leverage(fit, study.sampling, contrasts) for fit in fits]
        self._inflations = [self._inflation(leverage) for leverage in self._leverages]

    @property
    def is_negligible(self) -> bool:
        return not self._leverages

    def correction(self) -> Correction:
        design, shape = self._study.sampling, (self._groups.count, self._arms)
        if self.is_negligible:
            return Correction(
                inflation=1.0,
                df=np.full((*shape, self._arms), design.df),
                size=self._forms.sizes,
                slopes=np.zeros(self._arms),
                refit_scale=np.ones(shape),
            )
        inflation = np.ones(design.n)
        slopes = np.zeros(self._arms)
        for leverage, own in zip(self._leverages, self._inflations, strict=True):
            inflation[leverage.fit.rows] = own
            arms = np.unique(leverage.fit.estimates % self._arms)
            slopes[arms] = max(leverage.rank / shape[0] / len(arms) - 1, 0)
        squares = self._sums_of_squares(inflated=False)
        growth = self._sums_of_squares(inflated=True) / squares
        if design.strata is None:  # stratified draws allow for the mean themselves
            growth *= design.allowance_for_mean
        return Correction(
            inflation=inflation,
            df=np.array(
                [self._df_within(each, self._leverages, design) for each in range(shape[0])]
            ),
            size=1 / squares,
            slopes=slopes,
            refit_scale=np.sqrt(growth),
        )

    def influence(self, response: Floats) -> list[Block]:
        """What inflating the residuals of `response` adds to the estimates' influence."""
        if self.is_negligible:
            return []
        added = np.zeros((self._study.n, self._groups.count * self._arms), order="F")
        for leverage, inflation in zip(self._leverages, self._inflations, strict=True):
            fit = leverage.fit
            gain = (inflation - 1) * leverage.residuals(response[fit.rows])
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
        to_restore = 1 - self._returned_by_weights(leverage)
        return leverage.inflation * np.sqrt(to_restore / self._study.sampling.allowance_for_mean)

    def _returned_by_weights(self, leverage: Leverage) -> float:
        """The share of the noise's variance that the sandwich has through the fitted values.

        Weights that only roughly balance a design take less from the residuals than a regression
        on it does. The rest stays in the sandwich, and must not be restored a second time.
        """
        fit, weighting = leverage.fit, self._rows.weighting
        if weighting is None or self._groups.count > 1:
            return 0.0
        c = fit.outcome_weights[:, 0]
        is_small = _ROWS_PER_TERM * leverage.rank * (c @ c) > c.sum() ** 2
        if not is_small or not self._forms.designs_behind_weights(int(fit.estimates[0])):
            return 0.0
        noise = leverage.fitted_noise()
        by_log_weight = np.zeros((self._study.n, leverage.rank))
        by_log_weight[fit.rows] = c[:, None] * (noise - c @ noise / c.sum())
        own = Explicit(by_log_weight)
        influence = [own, *first_stage(weighting.without_leverage().dependences, [own])]
        returned = variances(influence, self._study.sampling).sum() / (c @ c)
        lost = 1 - np.square(c / leverage.inflation).sum() / (c @ c)
        return float(min(returned, lost))

    def imbalance_covariance(self, y: Floats) -> Floats:
        """An allowance for the rows of great weight that the sample happens to lack.

        Fitted weights leave some imbalance, and the sandwich estimates its variance from the rows
        that got each arm. With poor overlap that variance comes from rare rows, and most samples
        have too few. The bias b that the imbalance does cause is then an estimate of it too, on
        one degree of freedom against the sandwich's df. So b b' / (1 + df) is added.
        """
        forms, bias = self._forms, np.zeros((self._groups.count, self._arms))
        for arm in range(self._arms):
            if forms.designs_behind_weights(arm):
                df = forms.weights_df(arm)
                bias[:, arm] = forms.bias_from_imbalance(arm, y) / np.sqrt(1 + df)
        return np.outer(bias, bias)

    def leans(self, residual: Floats, covariance: Floats) -> Floats | None:
        """Those of `inference.skew`. A risk has a score interval in their place."""
        if self._study.is_binary or not self._forms.uses_outcomes:
            return None
        return self._forms.leans(residual, covariance)

    def _against_reference(self) -> Floats:
        arms, identity = self._study.arms, np.eye(self._arms)
        return identity[:, arms.others] - identity[:, [arms.reference]]

    def df_with_cluster_effects(self) -> Floats:
        """Arms by arms, for one group: the degrees of freedom if a cluster's rows move together.

        An arm is then a weighted mean of its clusters' effects. Where the clusters' sizes differ,
        that leaves fewer than independent rows do: Imbens and Kolesár, "Robust standard errors in
        small samples".
        """
        study, arms, clusters = self._study, self._arms, self._study.sampling.units
        if study.cluster is None or self.is_negligible:
            return np.full((arms, arms), np.inf)
        cell = study.treatment * clusters + study.cluster
        totals = np.bincount(cell, self._forms.weight, arms * clusters)
        design = SamplingDesign(len(totals), cluster=np.tile(np.arange(clusters), arms))
        leverages = []
        for arm, shares in enumerate(totals.reshape(arms, clusters)):
            shares = shares / shares.sum()
            rows, ones = arm * clusters + np.arange(clusters), np.ones((clusters, 1))
            fit = LinearFit(rows, ones, shares, shares[:, None], estimates=np.array([arm]))
            leverages.append(Leverage(fit, design, self._against_reference()))
        return self._df_within(0, leverages, design)

    def _df_within(self, group: int, leverages: list[Leverage], design: SamplingDesign) -> Floats:
        pairs = list(combinations_with_replacement(range(self._arms), 2))
        contrasts = np.zeros((self._groups.count, self._arms, len(pairs)))
        for place, (arm, versus) in enumerate(pairs):
            contrasts[group, versus, place] = -1
            contrasts[group, arm, place] = 1
        by_estimate = contrasts.reshape(-1, len(pairs))
        found = degrees_of_freedom(leverages, by_estimate, design)
        df = np.empty((self._arms, self._arms))
        for (arm, versus), value in zip(pairs, found, strict=True):
            df[arm, versus] = df[versus, arm] = value
        return df

    def _sums_of_squares(self, inflated: bool) -> Floats:
        """Σ c² over (Σ c)², for each group and arm."""
        squares = np.zeros(self._groups.count * self._arms)
        for leverage, inflation in zip(self._leverages, self._inflations, strict=True):
            c = leverage.fit.outcome_weights
            totals = c.sum(axis=0)
            if inflated:
                c = c * inflation[:, None]
            squares[leverage.fit.estimates] = np.einsum("ig,ig->g", c, c) / totals**2
        return squares.reshape(-1, self._arms)
