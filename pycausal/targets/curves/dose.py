"""Dose-response curves.

Lee, Ma and de Luna's balancing estimator, and the doubly robust one of Kennedy, Ma, McHugh and
Small, "Non-parametric methods for doubly robust estimation of continuous treatment effects".
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from pycausal._errors import PycausalError, warn
from pycausal._options import Options
from pycausal._runtime import row_blocks
from pycausal._types import Floats, Rows
from pycausal.balancing.diagnostics import Diagnostics
from pycausal.balancing.dose import balancing_dose_weights, stabilised_weights
from pycausal.inference.first_stage import Tracked, first_stage, scaled, through
from pycausal.inference.influence import Block, Dense, Product
from pycausal.inference.uncertainty import Confidence
from pycausal.models.dose_density import DoseWeights, dose_nodes
from pycausal.models.dose_outcome import Surface, fit_surface
from pycausal.models.newton import pseudo_inverse
from pycausal.report.numbers import significant
from pycausal.smoothing.descriptive import effective_size
from pycausal.smoothing.local_polynomial import LocalFit, LocalProblem, Places, Window
from pycausal.study.dose_basis import DoseBasis
from pycausal.study.study import Study
from pycausal.targets import common
from pycausal.targets.curves.curve import Component, Computed, Curve, Evaluation, SmoothedCurve
from pycausal.targets.curves.domain import Domain
from pycausal.targets.curves.inference import Curves, analyse
from pycausal.targets.curves.result import DoseResult
from pycausal.targets.curves.window import choose_window, reported
from pycausal.targets.result import Record, coding_facts

_SMOOTHING = ("gaussian", "oscv", 0.4, 2.5)
_THIN = 20
_POINT_MASS = 0.1


@dataclass(frozen=True)
class _CentredTerms:
    """The basis's covariate terms less their population means: equation 10, at each dose."""

    basis: DoseBasis
    dose: Floats
    share: Floats

    @cached_property
    def _layout(self) -> tuple[Floats, Floats, Floats]:
        """The factors' means, the terms that cross dose and covariates, and their curves' means."""
        curves = self.basis.curves(np.quantile(self.dose, np.linspace(0, 1, 101)))
        crossed = (self.basis.which > 0) & (
            np.ptp(curves, axis=0) > 1e-12 * np.abs(curves).max(axis=0)
        )
        return self.share @ self.basis.factors, crossed, curves.mean(axis=0)

    def _curves(self, dose: Floats) -> Floats:
        _, crossed, centre = self._layout
        return np.asarray((self.basis.curves(dose) - centre)[:, crossed])

    def terms(self, rows: Rows) -> Floats:
        means, crossed, _ = self._layout
        centred = self.basis.factors[rows] - means
        products = self._curves(self.dose[rows]) * centred[:, self.basis.which[crossed]]
        return np.vstack([centred[:, 1:].T, products.T]).T

    def influence(self, fit: LocalFit) -> Block:
        means, crossed, _ = self._layout
        main, products = np.split(
            fit.coefficients[:, len(fit.problem.exponents) :], [len(means) - 1], axis=1
        )
        table = np.vstack([np.zeros(len(main)), main.T])
        np.add.at(
            table,
            self.basis.which[crossed],
            (products * self._curves(fit.problem.points.x[:, 0])).T,
        )
        table[0] = -means @ table
        return Dense(Product(self.share, self.basis.factors), table)

    def adjusted(self, y: Floats, weight: Floats) -> Floats:
        """The outcome less what the terms explain beside a cubic in the dose."""
        centre, scale = self.dose.mean(), self.dose.std()
        blocks = row_blocks(len(y), 2 * len(self.basis.names))

        def design(rows: slice) -> Floats:
            return np.hstack([np.vander((self.dose[rows] - centre) / scale, 4), self.terms(rows)])

        normal, totals = np.zeros(()), np.zeros(())
        for rows in blocks:
            weighted = (x := design(rows)).T * weight[rows]
            normal, totals = normal + weighted @ x, totals + weighted @ (y[rows] - y[0])
        unit = np.sqrt(np.diag(normal)) + 1e-300
        slopes = (pseudo_inverse(normal / np.outer(unit, unit)) @ (totals / unit) / unit)[4:]
        return y - np.concatenate([self.terms(rows) @ slopes for rows in blocks])


@dataclass(frozen=True)
class _Regression:
    """The outcome model's mean, alone or behind the smoothed pseudo-outcome."""

    surface: Surface
    smoothed: SmoothedCurve | None = None

    def at(self, points: Places) -> Evaluation:
        own = partial(self.surface.influence, points.x[:, 0])
        if self.smoothed is None:
            mean = self.surface.mean(points.x[:, 0])
            return Evaluation(mean, mean, own)
        found = self.smoothed.at(points)
        return replace(found, influence=lambda: [*found.influence(), *own()])


@dataclass(frozen=True)
class _Unnormalised:
    """Equation 12 as printed: a dose model's density is taken at the point, not the row's dose."""

    dose: Floats
    weighted: Floats  # each row's share times its outcome
    share: Floats
    weights: DoseWeights
    window: Window

    def _terms(self, points: Places, rows: Rows, form: int = 0) -> Floats:
        """The rows' terms or, for form 1 and 2, their derivatives in the model's two parameters."""
        kernel, model = self.window.kernel, self.weights.model
        values = self.window.weights(Places(self.dose[rows, None]), points)
        values *= self.weighted[rows, None] / kernel.mass(self.window.bandwidth[0])
        if model is None:
            return np.asarray(values / np.asarray(self.weights.density)[rows, None])
        # Past the data a model's density may not exist, and the estimate is not reported.
        statistics = model.family.statistics(np.clip(points.x[:, 0], *self._range))
        forms = model.forms(rows).transpose(1, 0, 2) @ statistics[:, :3].T
        values *= np.exp(np.minimum(-forms[0] - statistics[:, 3], 100))
        return np.asarray(-values * forms[form] if form else values)

    @cached_property
    def _range(self) -> tuple[float, float]:
        return self.dose.min(), self.dose.max()

    def at(self, points: Places) -> Evaluation:
        blocks, model = row_blocks(len(self.dose), 3 * len(points)), self.weights.model
        estimate = np.sum([self._terms(points, rows).sum(axis=0) for rows in blocks], axis=0)

        def influence() -> list[Block]:
            terms = Computed(partial(self._terms, points))
            direct: list[Block] = [terms, Dense(Product(self.share), -estimate[None])]
            if model is None:
                return direct + first_stage(self.weights.dependences, [terms])
            by_index = sum(model.design[rows].T @ self._terms(points, rows, 1) for rows in blocks)
            by_dispersion = sum(self._terms(points, rows, 2).sum(axis=0) for rows in blocks)
            return [*direct, *through(model.stage, np.vstack([by_index, by_dispersion]))]

        return Evaluation(estimate, estimate, influence)


@dataclass(frozen=True)
class _Models:
    study: Study
    options: Options
    weights: DoseWeights | None
    surface: Surface | None
    component: Component | None
    terms: _CentredTerms | None
    facts: tuple[tuple[str, str], ...]

    @classmethod
    def of(cls, study: Study, options: Options) -> "_Models":
        adjustment, weights, surface, component, terms = options.adjustment, None, None, None, None
        if adjustment != "or":
            weights = (balancing_dose_weights if adjustment == "cb" else stabilised_weights)(
                study, options
            )
            component = Component(
                Tracked(study.y), study.weight * weights.values, weights.dependences
            )
        facts = weights.facts if weights else ()
        if adjustment in ("or", "dr"):
            surface, fitted, description = fit_surface(study, options)
            facts += (("Outcome", description),)
            if component:
                nodes = dose_nodes(study.treatment, 100)
                mean = np.interp(study.treatment, nodes, surface.mean(nodes))
                # Normalised within each window, so that the dose's marginal density cancels.
                pseudo = Tracked(study.y - fitted.values + mean, scaled(fitted.dependences, -1))
                component = replace(component, y=pseudo)
        if adjustment == "cb" and options.balance == "exact" and study.dose_basis is not None:
            terms = _CentredTerms(study.dose_basis, study.treatment, study.share)
        return cls(study, options, weights, surface, component, terms, facts)

    def for_bandwidth(self) -> list[Floats]:
        assert self.component is not None
        y = self.component.y.values
        return [self.terms.adjusted(y, self.component.weight) if self.terms else y]

    def curve(self, window: Window | None) -> Curve:
        study, options = self.study, self.options
        if window is None or self.component is None or self.weights is None:
            assert self.surface is not None
            return _Regression(self.surface)
        if not options.normalize:
            return _Unnormalised(
                study.treatment, study.share * study.y, study.share, self.weights, window
            )
        rows = Places(study.treatment[:, None])
        smoothed = SmoothedCurve(rows, [self.component], window, options.degree, self.terms)
        return smoothed if self.surface is None else _Regression(self.surface, smoothed)


def _rebuild(window: Window | None, study: Study, options: Options) -> list[Curve]:
    return [_Models.of(study, options).curve(window)]


def fit_dose(study: Study, options: Options) -> DoseResult:
    if not options.normalize:
        if options.degree and "degree" in options.given:
            raise PycausalError("For a dose, normalize=False is a local constant. Use degree=0.")
        options = replace(options, degree=0)
    refit, name = common.must_refit(study, options), study.arms.name
    domain = Domain.of((name,), study.treatment[:, None], (), study.weight, 0.05)
    _warn_of_point_mass(study)
    models, window = _Models.of(study, options), None
    facts = [*coding_facts(study), *models.facts]
    if models.component is not None:
        window, smoothing = choose_window(
            domain,
            options,
            _SMOOTHING,
            models.for_bandwidth,
            models.component.weight,
            study.cluster,
        )
        facts.append(("Smoothing", smoothing))
    quantity = f"mean {study.outcome_name}"
    if study.is_binary:
        quantity = f"probability that {study.outcome_name} = {(study.outcome_levels or (0, 1))[1]}"
    confidence = Confidence.of(options.level, study.cluster)
    curves = Curves(
        domain, [quantity], [models.curve(window)], study.cluster, confidence, study.is_binary
    )
    curves, table, flat, _ = analyse(
        curves, study, options, partial(_rebuild, window) if refit else None
    )

    diagnostics, sizes, doses = None, None, table[domain.columns[0]].to_numpy()
    if models.weights is not None and window is not None:
        density = models.weights.density
        diagnostics = Diagnostics.of(
            study, models.weights.values, None if density is None else density[:, None]
        )
        terms, points = models.terms.terms if models.terms else None, Places(doses[:, None])
        problem = LocalProblem(domain.rows, study.y, diagnostics.after, window, points, 0, terms)
        sizes = problem.solve(0).effective_size() if terms else problem.effective_size
        _warn_of_thin_support(study, doses, sizes, diagnostics.after)
    corrected = window is not None and options.degree > 0 and options.order == 2
    facts += [
        common.describe_inference(study, options, *curves.described(options, corrected)),
        (
            "Estimand",
            f"{quantity}, were every row given each value of {name}"
            + ("" if options.normalize else "; Horvitz-Thompson weights"),
        ),
        common.assumptions(options),
    ]
    record = Record.of(study, options, facts, diagnostics, reported(window))
    return DoseResult(record, table, curves, flat, sizes)


def _warn_of_point_mass(study: Study) -> None:
    values, counts = np.unique(study.treatment, return_counts=True)
    if counts.max() > max(_POINT_MASS, 3 / len(values)) * study.n:
        warn(
            f"{counts.max() / study.n:.0%} of the rows have {study.arms.name} = "
            f"{significant(values[counts.argmax()], 6)} exactly. The curve is smoothed through "
            "this point mass, and hides any jump there. To look for one, fit the other rows alone."
        )


def _warn_of_thin_support(study: Study, doses: Floats, sizes: Floats, weights: Floats) -> None:
    thin, overall = sizes < _THIN, effective_size(weights / study.weight)
    remedy = (
        "Try cb_dose, clip=0.05, a narrower grid, or another propensity_model, and keep the "
        "choice that leaves most rows in support()."
    )
    if thin.any():
        warn(
            f"The data give the curve little support at {thin.sum()} of {len(thin)} doses: at "
            f"{study.arms.name} = {significant(doses[sizes.argmin()])} the window holds "
            f"{sizes.min():.0f} effective rows, so the band may be too narrow there. {remedy}"
        )
    elif overall < 0.1 * study.n:
        warn(
            f"The weights leave an effective size of {overall:,.0f} out of {study.n:,} rows, so a "
            f"few rows drive the curve. {remedy}"
        )
