"""The default model of a dose, which follows its shape.

It is the normal or the lognormal model if that one's residuals look normal with a constant spread.
Otherwise it is the ordered model.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from pycausal._types import Floats
from pycausal.inference.design_effect import independent_rows
from pycausal.models import glm
from pycausal.models.dose_density import DoseModel, DoseWeights, fit_dose_model, model_weights
from pycausal.models.dose_families import LOG_DENSITY
from pycausal.models.dose_ordered import LINKS, Bins, OrderedModel, fit_ordered
from pycausal.models.facts import DoseDensityFit, ModelFit, ModelUsed
from pycausal.smoothing.search import spaced
from pycausal.study.design import take_rows
from pycausal.study.study import Study

# A simpler model is kept unless a test at this level rejects it.
_LEVEL = 0.01
# Such a test on this many rows finds a spread that changes by 2% with a covariate's deviation.
_MOST_ROWS_TO_CHOOSE = 25_000


def default_weights(study: Study) -> DoseWeights:
    rows = independent_rows(study.treatment, study.weight, study.cluster)
    values = study.dose_values
    levels = np.array(values.levels if values.unsmoothed else ())
    name, model = likelier_family(study)
    x = study.propensity_design.white[:, 1:]
    if not x.shape[1] or (not len(levels) and _fits(study, model, rows)):
        return model_weights(study, model, name)
    ordered = _best_ordered(Bins.of(study.treatment, study.share, rows, levels), x, study, rows)
    if ordered is None:
        return model_weights(study, model, name)
    return _ordered_weights(study, ordered)


def likelier_family(study: Study) -> tuple[str, DoseModel]:
    """The normal model, or the lognormal if the data are a hundred times as likely under it."""
    normal = fit_dose_model(study, "normal")
    if study.treatment.min() <= 0:
        return "normal", normal
    lognormal = fit_dose_model(study, "lognormal")
    ratios = lognormal.at_own(study.treatment) - normal.at_own(study.treatment)
    rows = independent_rows(study.treatment, study.weight, study.cluster)
    if rows * (study.share @ ratios[LOG_DENSITY]) > -np.log(_LEVEL):
        return "lognormal", lognormal
    return "normal", normal


def _fits(study: Study, model: DoseModel, rows: float) -> bool:
    """Jarque and Bera's test of normal residuals, and Koenker's of a constant spread."""
    x, share = model.design, study.share
    residual = model.family.statistics(study.treatment)[:, 1] - x @ model.parameters[:-1]
    residual /= np.sqrt(share @ residual**2)
    squares = residual**2
    skewness, kurtosis = share @ (squares * residual), share @ squares**2
    if special.chdtrc(2, rows * (skewness**2 / 6 + (kurtosis - 3) ** 2 / 24)) < _LEVEL:
        return False
    explained = x @ glm.fit_linear(x, squares - 1, share)[0]
    r_squared = share @ explained**2 / max(kurtosis - 1, 1e-12)
    return bool(special.chdtrc(x.shape[1] - 1, rows * r_squared) >= _LEVEL)


def _best_ordered(bins: Bins, x: Floats, study: Study, rows: float) -> OrderedModel | None:
    """The likelier link, with a changing spread if a likelihood-ratio test asks for one.

    A large sample chooses on rows spread evenly over the dose, and fits that one model to all.
    """
    if study.n > _MOST_ROWS_TO_CHOOSE * 2:
        order = np.argsort(study.treatment)
        if not np.diff(study.treatment[order]).all():  # ties must not follow the rows' order
            order = np.lexsort((x[:, 0], study.y, study.treatment))
        few = order[spaced(study.n, _MOST_ROWS_TO_CHOOSE)]
        share = study.share[few] / study.share[few].sum()
        counts = np.bincount(bins.code[few], share, len(bins.share))
        if counts.min() > 0:
            thinned = Bins(bins.code[few], counts, bins.width)
            chosen = _choose(thinned, take_rows(x, few), share, min(rows, len(few)))
            whole = chosen and replace(chosen, bins=bins, x=x, share=study.share).maximised()
            if whole is not None:
                return whole
    return _choose(bins, x, study.share, rows)


def _choose(bins: Bins, x: Floats, share: Floats, rows: float) -> OrderedModel | None:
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
    chance, dependences = model.chances()
    fits = []
    for role, slopes in zip(("propensity", "propensity, log spread"), model.slopes, strict=False):
        fit = ModelFit.linear(role, None, design.names, design.whitener, np.r_[0, slopes])
        fits.append(replace(fit, terms=fit.terms[1:], values=fit.values[1:]))
    used = ModelUsed(model.link.name, fits=tuple(fits))
    return DoseWeights.of_logs(
        np.log(bins.share[bins.code] / chance),
        density=chance / bins.width[bins.code],
        dependences=dependences,
        fact=DoseDensityFit(used, bins=len(bins.share), spread_varies=model.varies),
    )
