"""Weights for missing outcomes: each row that has one stands for those like it that do not.

Hernán and Robins, "Causal Inference: What If", section 12.6. The chance of an outcome comes from a
logit on the treatment and every term of the other models.
"""

from dataclasses import dataclass, replace

import numpy as np

from pycausal._errors import OverlapError, warn
from pycausal._types import Fact, Floats
from pycausal.inference.first_stage import Parametric
from pycausal.inference.influence import Product
from pycausal.inference.matrices import subset
from pycausal.inference.nonresponse import Response, seen_from_study
from pycausal.inference.resampling import Origin
from pycausal.models import glm
from pycausal.models.facts import ModelFit, ModelUsed
from pycausal.study.design import Design
from pycausal.study.sparse_terms import Column
from pycausal.study.study import Study

# A row with a smaller chance of an outcome is one of 20 or more that a single row stands for.
_UNLIKELY = 0.05
_MOST_UNLIKELY_ROWS = 0.01  # of the population


@dataclass(frozen=True)
class ResponseFit(Fact):
    model: ModelUsed
    unobserved: int
    low: float
    high: float


def respondents(everyone: Study) -> Study:
    """The rows that have an outcome, each weighted by one over its chance of that."""
    observed = everyone.observed
    if observed is None or observed.all():
        return everyone
    design, codes = _design(everyone), observed.astype(np.intp)
    model = glm.fit_classes(design.matrix, codes, 2, everyone.share)
    fitted = model.predict(design.matrix)
    chance, rows = fitted[:, 1], np.flatnonzero(observed)
    _check_chances(everyone, chance)

    stage = seen_from_study(model.stage(design.matrix, codes, everyone.share, fitted), len(rows))
    slope = Product(chance[rows] - 1, subset(design.matrix, rows))  # of -log(chance)
    response = Response(observed, (Parametric(stage, slope),), everyone.treatment)
    fit = ModelFit.linear("response", None, design.names, design.whitener, model.coefficients[0])
    used = ModelUsed.of("glm", "logit", None, [fit])
    fact = ResponseFit(used, len(chance) - len(rows), float(chance.min()), float(chance.max()))
    study = everyone.take(rows).reweighted(1 / chance[rows])
    return replace(
        study,
        sample=replace(study.sample, everyone=everyone.sample.index, observed=observed),
        sampling=everyone.sampling.responding(response),
        observed=None,
        response_weight=1 / chance[rows],
        origin=Origin(everyone, respondents),
        missing_facts=(*everyone.missing_facts, fact),
    )


def _design(study: Study) -> Design:
    arms = study.arms
    columns: dict[str, Column] = {arms.name: study.treatment}
    if arms:
        columns = {f"{arms.name}[{arms.labels[a]}]": study.treatment == a for a in arms.others}
    columns |= study.terms
    return Design.of_terms(columns, study.n)


def _check_chances(everyone: Study, chance: Floats) -> None:
    unlikely = float(everyone.share @ (chance < _UNLIKELY))
    if unlikely <= _MOST_UNLIKELY_ROWS:
        return
    found = (
        f"{unlikely:.0%} of the rows have a chance below {_UNLIKELY} that "
        f"{everyone.outcome_name} is observed (the least is {chance.min():.2g})"
    )
    remedy = "Leave out the kinds of row that hardly ever have it, with subset=."
    if unlikely > 0.5 and chance.min() < 1e-8:
        raise OverlapError(f"{found}, and no row can stand for them. {remedy}")
    warn(f"{found}. Few rows or none stand for them, so the estimate may be biased. {remedy}")
