"""Covariate balancing for a continuous treatment (Lee, Ma and de Luna, section 3)."""

from dataclasses import dataclass, replace

import numpy as np

from pycausal._errors import PycausalError, warn
from pycausal._ext import balancing as compiled
from pycausal._options import Options
from pycausal._runtime import row_blocks
from pycausal._types import Floats
from pycausal.balancing.calibration import calibrate, unreachable
from pycausal.balancing.gmm import least_squares
from pycausal.inference.first_stage import Parametric
from pycausal.inference.influence import Dense, Product
from pycausal.models import learners
from pycausal.models.dose_density import (
    DoseModel,
    DoseWeights,
    describe_family,
    fit_dose_model,
    fit_dose_weights,
    model_weights,
)
from pycausal.models.dose_outcome import whitened_basis
from pycausal.models.newton import gram, pseudo_inverse
from pycausal.models.propensity import clip_level
from pycausal.smoothing.descriptive import quantiles, variance
from pycausal.study.design import Whitener, take_rows
from pycausal.study.dose_basis import DoseBasis
from pycausal.study.study import Study

_KNOTS = 100
_MOST_WINDOWS = 30
_ROWS_PER_TERM = 12


def stabilised_weights(study: Study, options: Options) -> DoseWeights:
    """The dose model's weights, capped at 1 / clip."""
    weights, clip = fit_dose_weights(study, options), clip_level(options, 1)
    capped = weights.values * clip > 1
    if not capped.any():
        return weights
    warn(
        f"{capped.sum():,} stabilised weights, up to {weights.values.max():.3g}, were capped at "
        f"{1 / clip:g}. This trades some bias for variance; clip= sets the cap."
    )
    values = np.minimum(weights.values, 1 / clip)
    return replace(
        weights,
        values=values,
        density=None if weights.density is None else weights.density * weights.values / values,
        dependences=tuple(each.scaled(~capped * 1.0) for each in weights.dependences),
        model=None,
    )


def balancing_dose_weights(study: Study, options: Options) -> DoseWeights:
    kind = options.balance
    if kind not in ("exact", "gmm", "linear"):
        raise PycausalError(f'For a dose, balance is "exact", "gmm" or "linear", not {kind!r}.')
    if kind != "gmm" and not options.normalize:
        options.refuse("normalize", f'the weights of balance="{kind}" are normalised at every dose')
    if kind == "exact":
        options.refuse(
            "balance_bandwidth", 'balance="exact" balances within the curve\'s own window'
        )
        return _tilted(study, stabilised_weights(study, options))
    options.refuse("propensity clip folds", f'balance="{kind}" fits its own dose model')
    spread = np.sqrt(variance(study.treatment, study.weight))
    width = options.balance_bandwidth or float(1.2 * spread * study.n ** (-1 / 3))
    if kind == "linear":
        options.refuse(
            "propensity_model propensity_formula", "the linear model uses outcome_formula"
        )
        warn(
            'With balance="linear" the intervals and bands can be much too narrow, as the '
            'manual\'s validation page shows. Use balance="exact" for inference.'
        )
        return _linear(study, width)
    if not learners.is_parametric(options.propensity_model):
        raise PycausalError('balance="gmm" needs propensity_model="glm", "lognormal" or "beta".')
    learners.check_model(options.propensity_model, "propensity_model", ("glm", "lognormal", "beta"))
    weights = model_weights(
        study, _gmm(study, options, width), describe_family(options.propensity_model)
    )
    fact = ("Balance", f"GMM at {_KNOTS} quantiles of the dose, half-width {width:.3g}")
    return replace(weights, facts=(*weights.facts, fact))


def _tilted(study: Study, base: DoseWeights) -> DoseWeights:
    """Give the basis the mean that it would have if dose and covariates were independent."""
    basis, whitener, white = whitened_basis(study)
    share, blocks = study.share, row_blocks(*white.shape)
    curves = np.sum([share[rows] @ basis.curves(study.treatment[rows]) for rows in blocks], axis=0)
    wanted = whitener((curves * (share @ basis.factors)[basis.which])[None])[0]
    factor, coefficients, exact = calibrate(white, share * base.values, wanted, linear=False)
    if not exact:
        size = np.linalg.norm(np.linalg.pinv(whitener.transform), axis=0)
        pull = whitener.transform @ coefficients[1:] * size
        raise unreachable("the rows", basis.names, np.zeros(len(pull), dtype=bool), pull)
    fact = ("Balance", f"exact, by tilting on {white.shape[1] - 1} terms, then at each dose")
    # The second step leaves residuals that are orthogonal to these weights' error.
    return replace(base, values=base.values * factor, dependences=(), facts=(*base.facts, fact))


@dataclass(frozen=True)
class DoseObjective:
    """Equation 11 at quantiles of the dose, as a sum of squares, for the whitened basis."""

    study: Study
    model: DoseModel
    knots: Floats
    width: float
    maps: Floats  # per knot: from the covariate factors to the whitened basis at that dose

    @classmethod
    def of(cls, study: Study, model: DoseModel, width: float) -> "DoseObjective":
        basis, whitener, _ = whitened_basis(study)
        knots = quantiles(study.treatment, study.weight, (np.arange(_KNOTS) + 0.5) / _KNOTS)
        maps = _basis_maps(basis, whitener, knots)
        density = sum(
            study.share[rows] @ _window(study.treatment[rows], knots, width)
            for rows in row_blocks(study.n, _KNOTS)
        )
        return cls(study, model, knots, width, maps * np.sqrt(density * width)[:, None, None])

    @property
    def factors(self) -> Floats:
        assert self.study.dose_basis is not None
        return self.study.dose_basis.factors

    def __call__(self, parameters: Floats) -> tuple[Floats, Floats]:
        study, model = self.study, replace(self.model, parameters=parameters)
        statistics = np.ascontiguousarray(model.family.statistics(self.knots))
        moments, jacobian = -(study.share @ self.factors), np.zeros(())
        arrays = (study.treatment, study.share, model.design, self.factors)
        for rows in row_blocks(study.n, 16):
            dose, share, design, factors = (np.ascontiguousarray(a[rows]) for a in arrays)
            forms = np.ascontiguousarray(model.forms(rows))
            sums, slopes = compiled.dose_moments(
                dose, share, design, factors, forms, self.knots, statistics, self.width
            )
            moments, jacobian = moments + sums, jacobian + slopes
        terms = (self.maps @ moments[:, :, None]).ravel()
        return terms, (self.maps @ jacobian).reshape(len(terms), -1)

    def influence(self, parameters: Floats) -> Floats:
        """Each row's influence on the minimiser."""
        study, model = self.study, replace(self.model, parameters=parameters)
        jacobian = self(parameters)[1]
        bread = -(jacobian @ pseudo_inverse(jacobian.T @ jacobian)).reshape(
            _KNOTS, -1, len(parameters)
        )
        table = (self.maps.transpose(0, 2, 1) @ bread).reshape(_KNOTS, -1)
        statistics, parts = model.family.statistics(self.knots), []
        for rows in row_blocks(study.n, _KNOTS + table.shape[1]):
            logs = model.forms(rows)[:, 0] @ statistics[:, :3].T + statistics[:, 3]
            ratio = _window(study.treatment[rows], self.knots, self.width) * np.exp(
                np.minimum(-logs, 100)
            )
            by_factor = ((ratio - 1) @ table).reshape(len(ratio), -1, len(parameters))
            parts.append(
                np.einsum("if,ifp->ip", self.factors[rows], by_factor) * study.share[rows, None]
            )
        influence = np.vstack(parts)
        return np.asarray(influence - np.outer(study.share, influence.sum(axis=0)))


def _window(dose: Floats, knots: Floats, width: float) -> Floats:
    return np.asarray(
        0.75 / width * np.maximum(1 - (np.subtract.outer(dose, knots) / width) ** 2, 0)
    )


def _basis_maps(basis: DoseBasis, whitener: Whitener, knots: Floats) -> Floats:
    raw = basis.curves(knots)[:, :, None] * np.eye(basis.factors.shape[1])[basis.which]
    raw[:, :, 0] -= whitener.centre
    constant = np.broadcast_to(np.eye(raw.shape[2])[0], (len(knots), 1, raw.shape[2]))
    return np.concatenate([constant, whitener.transform.T @ raw], axis=1)


def _gmm(study: Study, options: Options, width: float) -> DoseModel:
    start = fit_dose_model(study, options)
    objective = DoseObjective.of(study, start, width)
    with np.errstate(all="ignore"):
        parameters = least_squares(objective, start.parameters)
    stage = (Dense(Product(objective.influence(parameters)), np.eye(len(parameters))),)
    return replace(start, parameters=parameters, stage=stage)


def _linear(study: Study, width: float) -> DoseWeights:
    """A linear propensity in each of some triangular windows, which add up to 1 at every dose.

    Each row's weight then comes only from windows that hold it, so it is positive. The windows
    are widened from `width` until every one can be balanced.
    """
    assert study.dose_basis is not None
    factors, dose, share = study.dose_basis.factors[:, 1:], study.treatment, study.share
    whitener = Whitener.fit(study.n, factors.__getitem__)
    basis = whitener(factors)
    wanted, span = share @ basis, np.ptp(quantiles(dose, study.weight, [0.05, 0.95]))
    count = int(
        np.clip(min(span / width, study.n / (_ROWS_PER_TERM * len(wanted))), 2, _MOST_WINDOWS)
    )
    while True:
        knots = np.unique(quantiles(dose, study.weight, (np.arange(count) + 0.5) / count))
        parts, dependences = [], []
        for unit in np.eye(len(knots)):
            member = np.interp(dose, knots, unit)
            rows, size = np.flatnonzero(member), share @ member
            factor, coefficients, exact = calibrate(
                take_rows(basis, rows), (share * member)[rows], size * wanted, True
            )
            if not exact:
                break
            part, slope = np.zeros((2, study.n))
            part[rows], slope[rows] = member[rows] * factor, member[rows] * factor**2
            inverse = pseudo_inverse(gram(basis, share * slope))
            stage = (Dense(Product(share * (part - size), basis), -inverse),)
            parts.append(part)
            dependences.append(Parametric(stage, Product(slope, basis)))
        if exact:
            weights = np.sum(parts, axis=0)
            fact = (
                "Balance",
                f"exact, by a linear propensity in each of {len(knots)} dose windows",
            )
            return DoseWeights(
                weights, None, tuple(d.scaled(1 / weights) for d in dependences), (fact,)
            )
        if count == 2:
            names = study.dose_basis.names
            pull = np.r_[0, whitener.transform @ coefficients[1:] * factors.std(axis=0)]
            outside = np.zeros(len(names), dtype=bool)
            raise unreachable(
                "the low and the high doses", names, outside, pull[study.dose_basis.which]
            )
        count = max(2, count * 2 // 3)
