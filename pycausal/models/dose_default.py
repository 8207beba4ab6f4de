"""The default model of a dose, which follows its shape.

It is the normal or the lognormal model if that one's residuals look normal with a constant spread.
Otherwise it is the ordered model.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from pycausal._ext import elementary
from pycausal._types import Floats, Ints
from pycausal.inference.design_effect import independent_rows
from pycausal.inference.matrices import Matrix, Sparse
from pycausal.inference.rowwise import rows_of, without_intercept
from pycausal.models import glm
from pycausal.models.dose_density import (
    DoseModel,
    DoseWeights,
    likeliest_model,
    model_weights,
    with_stage,
)
from pycausal.models.dose_families import Normal
from pycausal.models.dose_ordered import LINKS, Bins, OrderedModel, fit_ordered
from pycausal.models.facts import DoseDensityFit, ModelFit, ModelUsed
from pycausal.smoothing.order import order_of
from pycausal.smoothing.search import spaced
from pycausal.study.study import Study

# A simpler model is kept unless a test at this level rejects it.
_LEVEL = 0.01
# Such a test on this many rows finds a spread that changes by 2% with a covariate's deviation.
_MOST_ROWS_TO_CHOOSE = 25_000


def default_weights(study: Study) -> DoseWeights:
    rows = independent_rows(study.treatment, study.weight, study.cluster)
    values = study.dose_values
    levels = np.array(values.levels if values.unsmoothed else ())
    name, model = _likelier_family(study, rows)
    x = without_intercept(study.propensity_design.matrix)
    if x.shape[1] and (len(levels) or not _fits(study, model, rows)):
        ordered = _best_ordered(Bins.of(study.treatment, study.share, rows, levels), x, study, rows)
        if ordered is not None:
            return _ordered_weights(study, ordered)
    return model_weights(study, with_stage(study, model), name)


def likelier_family(study: Study) -> tuple[str, DoseModel]:
    """The normal model, or the lognormal if the data are a hundred times as likely under it."""
    rows = independent_rows(study.treatment, study.weight, study.cluster)
    name, model = _likelier_family(study, rows)
    return name, with_stage(study, model)


def _likelier_family(study: Study, rows: float) -> tuple[str, DoseModel]:
    normal = likeliest_model(study, "normal")
    if study.treatment.min() <= 0:
        return "normal", normal
    lognormal = likeliest_model(study, "lognormal")
    log_ratio = _log_deviation(normal) - _log_deviation(lognormal)
    log_ratio -= study.share @ elementary.log(study.treatment)  # the Jacobian of the logarithm
    if rows * log_ratio > -np.log(_LEVEL):
        return "lognormal", lognormal
    return "normal", normal


def _log_deviation(model: DoseModel) -> float:
    """log σ. At its maximum, a normal model's mean log density is a constant less this."""
    assert isinstance(model.family, Normal)
    return float(np.log(model.family.scale) + model.parameters[-1] / 2)


def _fits(study: Study, model: DoseModel, rows: float) -> bool:
    """Jarque and Bera's test of normal residuals, and Koenker's of a constant spread."""
    x, share = model.design, study.share
    residual = model.family.on_index_scale(study.treatment) - x @ model.parameters[:-1]
    residual /= np.sqrt(share @ residual**2)
    squares = residual**2
    skewness, kurtosis = share @ (squares * residual), share @ squares**2
    if special.chdtrc(2, rows * (skewness**2 / 6 + (kurtosis - 3) ** 2 / 24)) < _LEVEL:
        return False
    explained = x @ glm.fit_linear(x, squares - 1, share)[0]
    r_squared = share @ explained**2 / max(kurtosis - 1, 1e-12)
    return bool(special.chdtrc(x.shape[1] - 1, rows * r_squared) >= _LEVEL)


def _best_ordered(bins: Bins, x: Matrix, study: Study, rows: float) -> OrderedModel | None:
    """The likelier link, with a changing spread if a likelihood-ratio test asks for one.

    A large sample chooses on rows spread evenly over the dose, and fits that one model to all.
    """
    if study.n > _MOST_ROWS_TO_CHOOSE * 2:
        few = _spread_over_doses(study, x)
        share = study.share[few] / study.share[few].sum()
        counts = np.bincount(bins.code[few], share, len(bins.share))
        if counts.min() > 0:
            thinned = Bins(bins.code[few], counts, bins.width)
            chosen = _choose(thinned, _rows_to_choose_on(x, few), share, min(rows, len(few)))
            start = chosen and replace(chosen, bins=bins, x=x, share=study.share)
            whole = start and start.nearly_maximised(rows)
            if whole is not None:
                return whole
    return _choose(bins, x, study.share, rows)


def _rows_to_choose_on(x: Matrix, rows: Ints) -> Matrix:
    """They are used many times, so computed rows are made once. Sparse ones stay sparse."""
    return x.subset(rows) if isinstance(x, Sparse) else rows_of(x, rows)


def _spread_over_doses(study: Study, x: Matrix) -> Ints:
    order = order_of(study.treatment)
    in_order = study.treatment[order]
    if (in_order[1:] == in_order[:-1]).any():  # ties must not follow the rows' order
        order = np.lexsort((x @ np.eye(x.shape[1])[0], study.y, study.treatment))
    return order[spaced(study.n, _MOST_ROWS_TO_CHOOSE)]


def _choose(bins: Bins, x: Matrix, share: Floats, rows: float) -> OrderedModel | None:
    def likelihood(model: OrderedModel) -> float:
        return model.likelihood.value

    constant = [model for link in LINKS if (model := fit_ordered(bins, x, share, link))]
    if not constant:
        return None
    best = max(constant, key=likelihood)
    varying = best.with_spread() if len(bins.share) > 2 else None
    if varying is None:
        return best
    if special.chdtrc(x.shape[1], 2 * rows * (likelihood(varying) - likelihood(best))) >= _LEVEL:
        return best
    others = [each.with_spread() for each in constant if each is not best]
    return max([varying, *filter(None, others)], key=likelihood)


def _ordered_weights(study: Study, model: OrderedModel) -> DoseWeights:
    """Each row's weight is its bin's share of the rows, over its own chance of that bin."""
    bins, design = model.bins, study.propensity_design
    chance, dependences = model.chances(study.weight)
    fits = []
    for role, slopes in zip(("propensity", "propensity, log spread"), model.slopes, strict=False):
        fit = ModelFit.linear(role, None, design.names, design.whitener, np.r_[0, slopes])
        fits.append(replace(fit, terms=fit.terms[1:], values=fit.values[1:]))
    used = ModelUsed(model.link.name, fits=tuple(fits))
    return DoseWeights.of_logs(
        elementary.log(bins.share[bins.code] / chance),
        density=chance / bins.width[bins.code],
        dependences=dependences,
        fact=DoseDensityFit(used, bins=len(bins.share), spread_varies=model.varies),
    )
