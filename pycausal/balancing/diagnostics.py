"""How alike the arms, or the doses, are before and after weighting."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pycausal._errors import warn
from pycausal._types import Floats, Ints, Rows
from pycausal.balancing.cohort import Cohort
from pycausal.balancing.moments import Moments, correlations
from pycausal.balancing.weighting import Weighting
from pycausal.smoothing.descriptive import effective_size
from pycausal.study.population import Population
from pycausal.study.sparse_terms import Column
from pycausal.study.study import Arms, Study
from pycausal.study.variables import Variable

_WHEN = ("before", "after")
# The customary limit on a standardised difference, and the one past which a regression cannot be
# trusted to mend it: Stuart, "Matching methods for causal inference".
_BALANCED = 0.1
_BEYOND_REPAIR = 0.25
_SMALL = 0.2  # in Cohen's terms. Less than this is left to an outcome model
_CHANCE = 0.01  # that right weights pass the limit with any covariate


class LargestImbalance(NamedTuple):
    """The largest standardised difference, or correlation with the dose, before and after.

    `term` names one of the models' that is left further apart than that, and is not balanced.
    """

    before: float
    after: float
    term: tuple[str, float] | None = None


@dataclass(frozen=True)
class Diagnostics:
    """`before` holds the sampling weights, and `after` those times the method's weights.

    For a dose, `propensity` is a column of densities. `adjusts` is false for a trial's weights.
    With `binomial`, the variance of a column of 0 and 1 is p (1 - p), as in R's cobalt.
    """

    arms: Arms
    treatment: Floats
    covariates: dict[str, Column]
    before: Floats
    after: Floats
    propensity: Floats | None
    focal: int | None = None
    adjusts: bool = True
    binomial: bool = False

    @classmethod
    def of_arms(cls, study: Study, weighting: Weighting, focal: int | None = None) -> "Diagnostics":
        return cls(
            arms=study.arms,
            treatment=study.treatment,
            covariates=study.variables.around(study.terms),
            before=study.given_weight,
            after=study.weight * study.weight_scale * weighting.values,
            propensity=weighting.propensity,
            focal=focal,
            adjusts=weighting.adjusts or study.response_weight is not None,
            binomial=True,
        )

    @classmethod
    def of_doses(cls, study: Study, weights: Floats, density: Floats | None) -> "Diagnostics":
        if density is not None:
            density = density[:, None]
        return cls(
            arms=study.arms,
            treatment=study.treatment,
            covariates=study.variables.around(study.terms),
            before=study.given_weight,
            after=study.weight * study.weight_scale * weights,
            propensity=density,
        )

    @classmethod
    def with_no_weights(cls, cohort: Cohort, arms: Arms) -> "Diagnostics":
        """For a method that has no weights of its own."""
        after = cohort.weight
        if cohort.response_weight is not None:
            after = after * cohort.response_weight
        return cls(
            arms=arms,
            treatment=cohort.treatment,
            covariates={},
            before=cohort.weight,
            after=after,
            propensity=None,
            focal=cohort.population.focal,
            adjusts=cohort.response_weight is not None,
            binomial=True,
        )

    def of_columns(self, columns: Mapping[str, Column]) -> "Diagnostics":
        return replace(self, covariates=dict(columns))

    def of_variables(self, variables: Sequence[Variable]) -> "Diagnostics":
        """With the rows of a first table: each variable or its levels, and its gaps."""
        columns: dict[str, Column] = {}
        for variable in variables:
            columns |= variable.columns()
            if not variable.is_known.all():
                columns[f"{variable.name} missing"] = ~variable.is_known * 1.0
        return self.of_columns(columns)

    def effective_sizes(self) -> list[float]:
        """Of each arm or, for a dose, of all the rows."""
        if not self.arms:
            return [effective_size(self.after)]
        return [effective_size(self.after[self._members(arm)]) for arm in range(len(self.arms))]

    def extreme_weights(self) -> tuple[float, list[float]]:
        """The smallest weight, and the three largest."""
        largest = np.sort(np.partition(self.after, -3)[-3:])[::-1]
        return float(self.after.min()), largest.tolist()

    def largest_imbalance(self) -> LargestImbalance:
        return LargestImbalance(*self._sizes().max(axis=1).tolist())

    def largest_imbalance_of(self, variables: Sequence[Variable]) -> LargestImbalance:
        """Among a first table's rows. A variable that is among the terms is not measured again."""
        of_terms = dict(zip(self.covariates, self._sizes().T, strict=True))
        sizes, others = [np.zeros(len(_WHEN))], []
        for variable in variables:
            if names := self._terms_that_are(variable):
                sizes += [of_terms[name] for name in names]
            else:
                others.append(variable)
        if others:
            sizes += list(self.of_variables(others)._sizes().T)
        before, after = np.max(sizes, axis=0).tolist()
        term = max(of_terms, key=lambda name: of_terms[name][1])
        left = float(of_terms[term][1])
        if left > max(after, _BALANCED) and not np.isclose(left, after):
            return LargestImbalance(before, after, (term, left))
        return LargestImbalance(before, after)

    def _terms_that_are(self, variable: Variable) -> list[str]:
        """The terms that hold it as it stands, if there are any. Terms have their gaps filled."""
        for name in (variable.name, f"C({variable.name})"):
            names = [f"{name}[{label}]" for label in variable.labels] or [name]
            if self.covariates.keys() >= set(names) and variable.is_known.all():
                return names
        return []

    def _sizes(self) -> Floats:
        """Before and after, by covariates: the largest imbalance over the contrasts."""
        return np.nan_to_num(np.abs(self.imbalance), posinf=np.inf).max(axis=1)

    @cached_property
    def moments(self) -> Moments:
        """Under each arm's weights before, and then under each arm's after."""

        def weights(rows: Rows) -> Floats:
            in_arm = self.treatment[rows] == np.arange(len(self.arms))[:, None]
            return np.vstack([in_arm * self.before[rows], in_arm * self.after[rows]])

        return Moments.of(list(self.covariates.values()), weights)

    @cached_property
    def imbalance(self) -> Floats:
        """Standardised differences or correlations: before and after by contrasts by covariates."""
        if not self.arms:
            columns = list(self.covariates.values())
            return correlations(columns, self.treatment, [self.before, self.after])[:, None]
        means, others = self._by_arm(self.moments.centred_mean), self.arms.others
        gaps = means[:, others] - means[:, [self.arms.reference]]
        gaps[np.abs(gaps) <= 1e-14 * np.abs(means[:, others])] = 0
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(gaps == 0, 0, gaps / np.sqrt(self._unit_variances()))

    def table(self, distances: bool = True) -> pd.DataFrame:
        """The balance table. `distances` adds the Kolmogorov-Smirnov columns, which need a sort."""
        terms = [self.arms.term(arm) for arm in self.arms.others] or [self.arms.name]
        measures = self._measures(distances) if self.covariates else self._no_measures()
        columns: dict[str, object] = {
            "term": [term for term in terms for _ in self.covariates],
            "covariate": list(self.covariates) * len(terms),
        }
        for name, values in measures.items():
            for when, by_contrast in zip(_WHEN, values, strict=True):
                columns[f"{name}_{when}"] = by_contrast.ravel()
        return pd.DataFrame(columns)

    def _no_measures(self) -> dict[str, Floats]:
        names = ["smd", "variance_ratio", "ks", "mean", "reference_mean"]
        return dict.fromkeys(names if self.arms else ["correlation"], np.empty((2, 0)))

    def _measures(self, distances: bool) -> dict[str, Floats]:
        if not self.arms:
            return {"correlation": self.imbalance}
        others = self.arms.others
        reference = [self.arms.reference] * len(others)
        means, variances = map(self._by_arm, (self.moments.mean, self.moments.sample_variance))
        own, versus = variances[:, others], variances[:, reference]
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = np.where((own == 0) & (versus == 0), 1.0, own / versus)
        measures = {"smd": self.imbalance, "variance_ratio": ratios}
        if distances:
            by_covariate = [
                self._kolmogorov_smirnov(np.asarray(x)) for x in self.covariates.values()
            ]
            measures["ks"] = np.stack(by_covariate, axis=-1)
        return measures | {"mean": means[:, others], "reference_mean": means[:, reference]}

    def _by_arm(self, moment: Floats) -> Floats:
        return moment.reshape(len(_WHEN), len(self.arms), -1)

    def _members(self, arm: int) -> Ints:
        return np.flatnonzero(self.treatment == arm)

    def _unit_variances(self) -> Floats:
        """The focal arm's variance if it has any, else the mean of the two arms'."""
        moments = self.moments
        is_share = moments.is_binary & self.binomial
        before = self._by_arm(np.where(is_share, moments.variance, moments.sample_variance))[0]
        pooled = (before[self.arms.others] + before[self.arms.reference]) / 2
        if self.focal is None:
            return pooled
        return np.where(before[self.focal] > 0, before[self.focal], pooled)

    def _kolmogorov_smirnov(self, x: Floats) -> Floats:
        """The largest gap between two distribution functions: before and after, by contrasts."""
        known, arms = ~np.isnan(x), self.arms
        values, codes = np.unique(x[known], return_inverse=True)
        cell, gaps = self.treatment[known] * len(values) + codes, []
        for weight in (self.before, self.after):
            masses = np.bincount(cell, weight[known], len(arms) * len(values))
            heights = masses.reshape(len(arms), -1).cumsum(axis=1)
            with np.errstate(invalid="ignore"):
                heights = heights / heights[:, -1:]
            gaps.append(np.abs(heights[arms.others] - heights[arms.reference]).max(axis=1))
        return np.array(gaps)


def warn_of_imbalance(
    study: Study,
    diagnostics: Diagnostics,
    population: Population,
    has_outcome_model: bool,
    balances_exactly: bool,
) -> None:
    """If the weights leave a model's term too far apart to be put down to chance or mended."""
    if not diagnostics.covariates or not diagnostics.adjusts:
        return
    arms, names = diagnostics.arms, list(diagnostics.covariates)
    sizes = np.nan_to_num(np.abs(diagnostics.imbalance[1]), posinf=0)
    # A term that the weights were not asked to balance is the outcome model's business.
    if has_outcome_model:
        sizes = sizes * np.isin(names, study.propensity_design.names)
    inverse = diagnostics.moments.inverse_size[len(arms) :]
    std_error = np.sqrt(inverse[arms.others] + inverse[arms.reference])
    limit = -special.ndtri(_CHANCE / 2 / sizes.size) * std_error
    if study.known_propensity is None and not has_outcome_model:
        limit = np.minimum(limit, _BEYOND_REPAIR)  # fitted weights do better than chance
    elif study.cluster is not None:
        limit = np.maximum(limit, _BEYOND_REPAIR)
    is_apart = sizes > np.maximum(limit, _SMALL if has_outcome_model else _BALANCED)
    if not is_apart.any():
        return
    contrast, place = np.unravel_index((sizes * is_apart).argmax(), sizes.shape)
    effect = "Confounding by it remains"
    # cb_* and the ATO are not offered: they balance this term's mean even if the model is wrong,
    # and so can silence the warning and leave the bias.
    remedy = (
        "Add terms to propensity_formula, such as splines or interactions. If overlap is poor, "
        f"use {population.keeping_overlap('trim=')} and no clip=."
    )
    if has_outcome_model:
        effect = "The estimate rests on the outcome model there"
    if balances_exactly:
        remedy = "Add it to outcome_formula, which holds the terms to balance."
    elif study.known_propensity is not None:
        remedy = "Check that the known propensities are right, or have them fitted."
    warn(
        f"After weighting, {names[place]} still differs by {sizes[contrast, place]:.2f} standard "
        f"deviations for {arms.term(arms.others[contrast])}. {effect}. {remedy}"
    )
