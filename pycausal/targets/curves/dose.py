"""Dose-response curves: a local polynomial of the outcome on the dose, under stabilised weights.

The default of `cb_dose` is ours. It fits f(A) / f(A | X), tilts that to overall balance, and then
regresses Y locally on the dose and on centred covariate terms. The estimator of Lee, Ma and de Luna
is balance="gmm": their Remark 2 or, with normalize=False, their equation 12.

`dr_dose` is that of Kennedy, Ma, McHugh and Small, "Non-parametric methods for doubly robust
estimation of continuous treatment effects".
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pycausal._errors import PycausalError, warn
from pycausal._numbers import significant
from pycausal._options import InferenceOptions, SmoothingOptions
from pycausal._types import Fact, Floats
from pycausal.adjustments.base import Adjustment
from pycausal.adjustments.rows import AdjustedDoses
from pycausal.balancing.diagnostics import Diagnostics
from pycausal.balancing.dose_local import LocalBalance
from pycausal.inference.first_stage import Tracked, scaled
from pycausal.inference.uncertainty import Confidence
from pycausal.models.dose_density import DoseWeights, dose_nodes
from pycausal.models.dose_outcome import DoseOutcome
from pycausal.smoothing.descriptive import effective_size
from pycausal.smoothing.local_polynomial import LocalProblem, Places, Window
from pycausal.study.study import Study
from pycausal.targets.curves.bands import Banded, band_curves
from pycausal.targets.curves.curve import Component, Curve, SmoothedCurve, averaged
from pycausal.targets.curves.curves import Curves, arms_for_leverage
from pycausal.targets.curves.domain import Domain
from pycausal.targets.curves.dose_curves import RegressionCurve, UnnormalisedCurve
from pycausal.targets.curves.window import CurveSmoothing, Search, choose_smoothing
from pycausal.targets.facts import Account, coding_facts

_SEARCH = Search(rule="oscv", narrowest=0.4, widest=2.5)
_TAIL = 0.05  # the default grid spans the central 90% of the rows
_THIN = 20  # effective rows in a window
_POINT_MASS = 0.1  # of the rows
_MEAN_NODES = 100  # between which the outcome model's mean is interpolated


@dataclass(frozen=True)
class DoseEstimand(Fact):
    mean_term: str
    dose: str
    horvitz_thompson: bool


@dataclass(frozen=True)
class DoseEstimates:
    """`support` holds the effective rows in the window at each dose, if there are weights."""

    account: Account
    banded: Banded
    support: Floats | None


@dataclass(frozen=True)
class _Weighted:
    """What a weighted curve smooths: the `component`, with any terms that it is to `balance`."""

    study: Study
    doses: AdjustedDoses
    weights: DoseWeights
    component: Component
    balance: LocalBalance | None

    @classmethod
    def of(cls, study: Study, doses: AdjustedDoses, weights: DoseWeights) -> "_Weighted":
        response = Tracked(study.y)
        if doses.outcome is not None:
            response = _pseudo_outcome(study, doses.outcome)
        balance = None
        if doses.balance_at_each_dose:
            assert study.dose_basis is not None
            balance = LocalBalance(study.dose_basis, study.treatment, study.share)
        return cls(
            study=study,
            doses=doses,
            weights=weights,
            component=Component(response, study.weight * weights.values, weights.dependences),
            balance=balance,
        )

    def scores(self) -> list[Floats]:
        """The response to choose a bandwidth on, less any noise that balancing will remove."""
        y = self.component.y.values
        if self.balance is None:
            return [y]
        return [self.balance.adjusted_outcome(y, self.component.weight)]

    def curve(self, smoothing: CurveSmoothing) -> Curve:
        study = self.study
        if not self.doses.normalised:
            return UnnormalisedCurve(
                dose=study.treatment,
                weighted=study.share * study.y,
                share=study.share,
                weights=self.weights,
                window=smoothing.window,
            )
        smoothed = SmoothedCurve(
            rows=Places(study.treatment[:, None]),
            components=[self.component],
            window=smoothing.window,
            degree=smoothing.degree,
            balance=self.balance,
        )
        if self.doses.outcome is None:
            return smoothed
        return RegressionCurve(self.doses.outcome.surface, smoothed)

    def support(self, weight: Floats, window: Window, doses: Floats) -> Floats:
        """The effective number of rows behind a local constant fit at each dose."""
        problem = LocalProblem(
            rows=Places(self.study.treatment[:, None]),
            y=self.study.y,
            weight=weight,
            window=window,
            points=Places(doses[:, None]),
            degree=0,
        )
        if self.balance is None:
            return problem.effective_size
        return replace(problem, terms=self.balance.terms).solve(0).effective_size()


def _pseudo_outcome(study: Study, outcome: DoseOutcome) -> Tracked:
    """Y - m(A, X) + (the mean of m(A, ·) over all the rows).

    Kennedy and others multiply the residual by the stabilised weight. Here that weight is the local
    fit's, which normalises it in each window, so that the dose's marginal density cancels.
    """
    nodes = dose_nodes(study.treatment, _MEAN_NODES)
    mean = np.interp(study.treatment, nodes, outcome.surface.mean(nodes))
    return Tracked(study.y - outcome.fitted.values + mean, scaled(outcome.fitted.dependences, -1))


def estimate_dose_response(
    study: Study, adjustment: Adjustment, options: SmoothingOptions, inference: InferenceOptions
) -> DoseEstimates:
    if not adjustment.weights.normalize:
        options = _local_constant(options)
    needs_refits = adjustment.needs_refits(study)
    domain = Domain.of((study.arms.name,), study.treatment[:, None], (), study.weight, _TAIL)
    _warn_of_point_mass(study)
    doses = adjustment.adjust_doses(study)
    facts = [*coding_facts(study), *doses.facts]

    weighted, smoothing = None, None
    if doses.weights is None:
        curve = _regression_curve(doses)
    else:
        weighted = _Weighted.of(study, doses, doses.weights)
        weight = weighted.component.weight
        smoothing = choose_smoothing(
            domain, options, _SEARCH, weighted.scores, weight, study.cluster
        )
        curve = weighted.curve(smoothing)
        facts.append(smoothing)

    other_splits = [_refitted(each, smoothing, study)[0] for each in adjustment.on_each_split()[1:]]
    curves = Curves(
        domain=domain,
        terms=[study.mean_term],
        curves=[averaged([curve, *other_splits])],
        sampling=study.sampling,
        arm=arms_for_leverage(study, inference.small_sample),
        confidence=Confidence(inference.level, study.sampling.df),
        probability=study.is_binary,
    )
    refit = partial(_refitted, adjustment, smoothing) if needs_refits else None
    banded = band_curves(curves, study, options.grid, inference, refit)
    estimand = DoseEstimand(study.mean_term, study.arms.name, horvitz_thompson=not doses.normalised)
    facts += [banded.used, estimand, *adjustment.closing_facts()]
    if weighted is None or smoothing is None:
        account = Account.of(study, inference.level, facts, diagnostics=None)
        return DoseEstimates(account, banded, support=None)

    diagnostics = Diagnostics.of_doses(study, weighted.weights.values, weighted.weights.density)
    grid = banded.tidy[domain.columns[0]].to_numpy()
    support = weighted.support(diagnostics.after, smoothing.window, grid)
    _warn_of_thin_support(study, grid, support, diagnostics.after)
    account = Account.of(study, inference.level, facts, diagnostics, smoothing.bandwidth)
    return DoseEstimates(account, banded, support)


def _local_constant(options: SmoothingOptions) -> SmoothingOptions:
    if options.degree and "degree" in options.given:
        raise PycausalError("For a dose, normalize=False is a local constant. Use degree=0.")
    return replace(options, degree=0)


def _regression_curve(doses: AdjustedDoses) -> Curve:
    assert doses.outcome is not None
    return RegressionCurve(doses.outcome.surface)


def _refitted(
    adjustment: Adjustment, smoothing: CurveSmoothing | None, study: Study
) -> list[Curve]:
    doses = adjustment.adjust_doses(study)
    if doses.weights is None or smoothing is None:
        return [_regression_curve(doses)]
    return [_Weighted.of(study, doses, doses.weights).curve(smoothing)]


def _warn_of_point_mass(study: Study) -> None:
    values, counts = np.unique(study.treatment, return_counts=True)
    # A dose with few values has many rows at each, so a mass must also be thrice the average.
    if counts.max() > max(_POINT_MASS, 3 / len(values)) * study.n:
        warn(
            f"{counts.max() / study.n:.0%} of the rows have {study.arms.name} = "
            f"{significant(values[counts.argmax()], 6)} exactly. The curve is smoothed through "
            "this point mass, and hides any jump there. To look for one, fit the other rows alone."
        )


def _warn_of_thin_support(study: Study, doses: Floats, support: Floats, weights: Floats) -> None:
    thin, overall = support < _THIN, effective_size(weights / study.weight)
    remedy = (
        "Try cb_dose, clip=0.05, a narrower grid, or another propensity_model, and keep the "
        "choice that leaves most rows in support()."
    )
    if thin.any():
        warn(
            f"The data give the curve little support at {thin.sum()} of {len(thin)} doses: at "
            f"{study.arms.name} = {significant(doses[support.argmin()])} the window holds "
            f"{support.min():.0f} effective rows, so the band may be too narrow there. {remedy}"
        )
    elif overall < 0.1 * study.n:
        warn(
            f"The weights leave an effective size of {overall:,.0f} out of {study.n:,} rows, so a "
            f"few rows drive the curve. {remedy}"
        )
