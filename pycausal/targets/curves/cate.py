"""Effects by covariate.

Li, Zhou and Zhu, "Outcome regression-based estimation of conditional average treatment effect",
with a doubly robust form.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from pycausal._errors import DataError, warn
from pycausal._options import Options
from pycausal._types import Floats
from pycausal.balancing.diagnostics import Diagnostics
from pycausal.balancing.weighting import Weighting, inverse_probability, randomised
from pycausal.inference.first_stage import Dependences, Tracked, scaled
from pycausal.inference.uncertainty import Confidence
from pycausal.models.outcome import fit_outcome
from pycausal.smoothing.local_polynomial import Places, Window
from pycausal.study.study import Study
from pycausal.targets import common
from pycausal.targets.curves.curve import Component, SmoothedCurve
from pycausal.targets.curves.domain import Domain
from pycausal.targets.curves.inference import Curves, analyse
from pycausal.targets.curves.result import CateResult
from pycausal.targets.curves.window import choose_window, reported
from pycausal.targets.result import Record, coding_facts

_SMOOTHING = ("gaussian", "cv", 0.4, 1.5)
_THIN = 10


@dataclass(frozen=True)
class _Scores:
    """The working models, as pseudo-outcomes whose regression on `by` is the effect."""

    study: Study
    options: Options
    weighting: Weighting | None
    predictions: list[Tracked]
    facts: tuple[tuple[str, str], ...]

    @classmethod
    def of(cls, study: Study, options: Options) -> "_Scores":
        weighting = None if options.adjustment == "or" else inverse_probability(study, options)
        facts = weighting.facts if weighting else ()
        predictions: list[Tracked] = []
        if options.adjustment != "ipw":
            predictions, description = fit_outcome(study, options)
            facts += (("Outcome", description),)
        return cls(study, options, weighting, predictions, facts)

    def _signs(self, arm: int) -> list[tuple[int, float]]:
        return [(arm, 1.0), (self.study.arms.reference, -1.0)]

    def components(self, arm: int) -> list[Component]:
        study, weighting = self.study, self.weighting
        if weighting and not self.predictions and self.options.normalize:
            weight = study.weight * weighting.values
            return [
                Component(
                    Tracked(study.y), weight * (study.treatment == k), weighting.dependences, sign
                )
                for k, sign in self._signs(arm)
            ]
        return [Component(self._pseudo_outcome(arm, weighting), study.weight)]

    def _pseudo_outcome(
        self, arm: int, weighting: Weighting | None, origin: float = 0.0
    ) -> Tracked:
        study = self.study
        weighted, plain = np.zeros((2, study.n))
        dependences: Dependences = ()
        for k, sign in self._signs(arm):
            own = weighting.values * (study.treatment == k) if weighting else np.zeros(study.n)
            fitted = self.predictions[k] if self.predictions else Tracked(np.full(study.n, origin))
            weighted += sign * own * (study.y - fitted.values)
            plain += sign * fitted.values
            dependences += scaled(fitted.dependences, sign * (1 - own))
        dependences += scaled(weighting.dependences, weighted) if weighting else ()
        return Tracked(weighted + plain, dependences)

    def for_bandwidth(self) -> list[Floats]:
        """Scores that carry the outcome's noise, which a difference of predictions lacks."""
        study = self.study
        weighting = self.weighting or randomised(study)
        origin = float(study.share @ study.y) if self.options.normalize else 0.0
        return [self._pseudo_outcome(arm, weighting, origin).values for arm in study.arms.others]

    def curves(self, rows: Places, window: Window) -> list[SmoothedCurve]:
        degree = self.options.degree
        return [
            SmoothedCurve(rows, self.components(k), window, degree) for k in self.study.arms.others
        ]


def _domain(study: Study) -> Domain:
    x = np.empty((study.n, 0)) if study.by_numbers is None else study.by_numbers
    return Domain.of(study.by_names, x, study.by_groups, study.weight, 0.025)


def _rebuild(groups: int, window: Window, study: Study, options: Options) -> list[SmoothedCurve]:
    domain = _domain(study)
    if len(domain.groups) < groups:
        raise DataError("A draw lost one of the groups in by=.")
    return _Scores.of(study, options).curves(domain.rows, window)


def _check_groups(study: Study, domain: Domain) -> None:
    if domain.rows.group is None:
        return
    arms = len(study.arms)
    counts = np.bincount(
        domain.rows.group * arms + study.treatment, minlength=len(domain.groups) * arms
    )
    group, arm = divmod(int(counts.argmin()), arms)
    found = f"The group {domain.describe(group)} has {counts.min()} rows with "
    found += study.arms.describe(arm)
    if counts.min() < 2:
        raise DataError(f"{found}, so its effect cannot be estimated. Merge it, or leave it out.")
    if counts.min() < _THIN:
        warn(f"{found}, so its interval may be too narrow. Consider merging it with another.")


def fit_cate(study: Study, options: Options) -> CateResult:
    refit, domain = common.must_refit(study, options), _domain(study)
    _check_groups(study, domain)
    scores = _Scores.of(study, options)
    window, smoothing = choose_window(
        domain, options, _SMOOTHING, scores.for_bandwidth, study.weight, study.cluster
    )
    fitted = scores.curves(domain.rows, window)
    terms = [study.arms.term(arm) for arm in study.arms.others]
    curves = Curves(
        domain, terms, fitted, study.cluster, Confidence.of(options.level, study.cluster), False
    )
    rebuild = partial(_rebuild, len(domain.groups), window) if refit else None
    curves, table, flat, sizes = analyse(curves, study, options, rebuild)
    if domain.numbers and sizes is not None and 0 < np.median(sizes) < 2 * _THIN:
        warn(
            f"A typical window holds {np.median(sizes):.0f} effective rows, so intervals may be "
            "too narrow. Use a larger bandwidth, or fewer columns in by=."
        )
    estimand = f"mean effect among rows with each value of {', '.join(domain.names)}"
    facts = [
        *coding_facts(study),
        *scores.facts,
        ("Smoothing", smoothing),
        common.describe_inference(study, options, *curves.described(options, fitted[0].corrected)),
        ("Estimand", estimand + ("" if options.normalize else "; Horvitz-Thompson weights")),
        common.assumptions(options),
    ]
    weighting = scores.weighting
    diagnostics = (
        Diagnostics.of(study, weighting.values, weighting.propensity) if weighting else None
    )
    record = Record.of(study, options, facts, diagnostics, reported(window))
    return CateResult(record, table, curves, flat, tuple(curve.average() for curve in fitted))
