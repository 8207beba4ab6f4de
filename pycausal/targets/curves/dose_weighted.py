"""A dose-response curve from weights: what it smooths, and the rows behind it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pycausal._types import Floats, Mask, Rows
from pycausal.adjustments.rows import AdjustedDoses
from pycausal.balancing.dose_local import LocalBalance
from pycausal.inference.first_stage import Tracked
from pycausal.inference.rowwise import Rowwise, by_rows, scaled_by_rows, without_intercept
from pycausal.models import glm
from pycausal.models.dose_density import DoseWeights
from pycausal.models.dose_outcome import DoseOutcome
from pycausal.smoothing.descriptive import interpolate, mid_ranks
from pycausal.smoothing.local_polynomial import LocalProblem
from pycausal.smoothing.windows import Places, Window
from pycausal.study.dose_values import position_among
from pycausal.study.study import Study
from pycausal.targets.curves.curve import Component, Curve, SmoothedCurve
from pycausal.targets.curves.dose_curves import (
    ImbalancedCurve,
    RegressionCurve,
    TwoPartCurve,
    UnnormalisedCurve,
    UnnormalisedValues,
)
from pycausal.targets.curves.window import CurveSmoothing

_MEAN_NODES = 100  # between which the outcome model's mean is interpolated
_MOST_SEARCH_WEIGHT = 10


@dataclass(frozen=True)
class WeightedDoses:
    study: Study
    doses: AdjustedDoses
    weights: DoseWeights

    @cached_property
    def _whole(self) -> Component:
        study, weights = self.study, self.weights
        response = Tracked(study.y)
        if self.doses.outcome is not None:
            response = _pseudo_outcome(study, self.doses.outcome)
        weight = study.weight * weights.values
        return Component(response, weight, weights.dependences, inflation=weights.inflation)

    @cached_property
    def is_smoothed(self) -> Mask:
        """Which rows the smooth part of the curve draws on."""
        return self.study.dose_values.outside_masses(self.study.treatment)

    @property
    def smoothed_rows(self) -> Rows:
        return self.study.dose_values.other_rows(self.study.treatment)

    @cached_property
    def component(self) -> Component:
        """What is smoothed."""
        if self.is_smoothed.all():
            return self._whole
        return replace(self._whole, weight=self._whole.weight * self.is_smoothed)

    @cached_property
    def _balance(self) -> LocalBalance | None:
        if not self.doses.balance_at_each_dose:
            return None
        assert self.study.dose_basis is not None
        return LocalBalance(self.study.dose_basis, self.study.treatment, self.study.share)

    @property
    def _balance_at_values(self) -> LocalBalance | None:
        if self._balance is None:
            return None
        return replace(self._balance, at_one_dose=True)

    def search_weights(self) -> Floats:
        """For choosing the bandwidth, with none so large that one row could decide it."""
        weights = self.study.weight * np.minimum(self.weights.values, _MOST_SEARCH_WEIGHT)
        return weights[self.smoothed_rows]

    @cached_property
    def response(self) -> Floats:
        """What is smoothed, less any noise that balancing will remove."""
        y = self.component.y.values
        if self._balance is None:
            return y
        return self._balance.adjusted_outcome(y, self.component.weight)

    def scores(self) -> list[Floats]:
        """To choose a bandwidth on."""
        return [self.response[self.smoothed_rows]]

    def curve(self, smoothing: CurveSmoothing) -> Curve:
        curve, apart = self._smooth_curve(smoothing), self.study.dose_values.apart
        if len(apart):
            curve = TwoPartCurve(apart, self._values_apart(smoothing.window), curve)
        if self.doses.outcome is None:
            return curve
        return RegressionCurve(self.doses.outcome.surface, curve)

    def curve_with_imbalance(self, smoothing: CurveSmoothing) -> Curve:
        """The curve, with the error of any imbalance counted if it rests on its weights alone."""
        doses, study = self.doses, self.study
        has_covariates = study.propensity_design.width > 1
        if doses.outcome or doses.balance_at_each_dose or not (doses.normalised and has_covariates):
            return self.curve(smoothing)
        explained = _explained_by_covariates(study)
        residuals = replace(self, study=replace(study, outcome=study.outcome - explained[:, None]))
        return ImbalancedCurve(
            self.curve(smoothing), residuals.curve(smoothing), study.share * explained
        )

    def _smooth_curve(self, smoothing: CurveSmoothing) -> Curve:
        study = self.study
        if not self.doses.normalised:
            return UnnormalisedCurve(
                dose=study.treatment,
                weighted=study.share * study.y * self.is_smoothed,
                share=study.share,
                weights=self.weights,
                window=smoothing.window,
            )
        return SmoothedCurve(
            rows=Places(study.treatment[:, None]),
            components=[self.component],
            window=smoothing.window,
            degree=smoothing.degree,
            balance=self._balance,
        )

    def _values_apart(self, window: Window) -> Curve:
        """Each value is a group, within which the kernel is flat."""
        study, rows = self.study, self._grouped(self.study.treatment)
        if not self.doses.normalised:
            return UnnormalisedValues(np.asarray(rows.group), study.y, study.share, self.weights)
        return SmoothedCurve(rows, [self._whole], window, degree=0, balance=self._balance_at_values)

    def _grouped(self, doses: Floats) -> Places:
        return Places(doses[:, None], position_among(doses, self.study.dose_values.apart))

    def support(self, window: Window, doses: Floats) -> Floats:
        """The effective rows in the window at each dose, for a curve with no local fit."""
        study, sizes = self.study, np.zeros(len(doses))
        is_apart = np.isin(doses, study.dose_values.apart)
        if is_apart.any():
            rows, points = self._grouped(study.treatment), self._grouped(doses[is_apart])
            problem = LocalProblem(rows, study.y, self._whole.weight, window, points, degree=0)
            sizes[is_apart] = problem.effective_size
        if not is_apart.all():
            rows, points = Places(study.treatment[:, None]), Places(doses[~is_apart, None])
            problem = LocalProblem(rows, study.y, self.component.weight, window, points, degree=0)
            sizes[~is_apart] = problem.effective_size
        return sizes


def _explained_by_covariates(study: Study) -> Floats:
    """Their centred part in the outcome's regression on them and on a cubic in the dose's rank."""
    x = without_intercept(study.propensity_design.matrix)
    ranks = mid_ranks(study.treatment, study.weight)

    def design(rows: Rows) -> Floats:
        cubic = np.polynomial.legendre.legvander(2 * ranks[rows] - 1, 3)
        at_masses = np.equal.outer(study.dose_values.masses, study.treatment[rows])
        return np.vstack([cubic.T, at_masses, x[rows].T]).T

    coefficients, _ = glm.fit_linear(Rowwise(study.n, design), study.y, study.share)
    explained = x @ coefficients[-x.shape[1] :]
    return np.asarray(explained - study.share @ explained)


def _pseudo_outcome(study: Study, outcome: DoseOutcome) -> Tracked:
    """Y - m(A, X) + (the mean of m(A, ·) over all the rows).

    Kennedy and others multiply the residual by the stabilised weight. Here that weight is the local
    fit's, which normalises it in each window, so that the dose's marginal density cancels.
    """
    nodes = study.dose_values.nodes(study.treatment, _MEAN_NODES)
    values = interpolate(study.treatment, nodes, outcome.surface.mean(nodes))
    values += study.y - outcome.fitted.values
    slope = by_rows(np.broadcast_to(-1.0, study.n))
    return Tracked(values, scaled_by_rows(outcome.fitted.dependences, slope))
