"""What every target reports of how its numbers came about."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import TypeAlias

import numpy as np

from pycausal._options import InferenceOptions
from pycausal._types import Fact, Floats, Label
from pycausal.balancing.cohort import Cohort
from pycausal.balancing.diagnostics import Diagnostics, LargestImbalance, warn_of_imbalance
from pycausal.balancing.facts import ExactBalance
from pycausal.balancing.weighting import Weighting
from pycausal.study.population import Population
from pycausal.study.sample import Sample
from pycausal.study.study import Arms, Study

# A number, one for each dimension, either of those for each arm, or None for no smoothing.
Bandwidth: TypeAlias = float | tuple[float, ...] | dict[Label, float | tuple[float, ...]] | None


@dataclass(frozen=True)
class Coding(Fact):
    """Which of an outcome's two labels counts as 1."""

    outcome: str
    zero: Label
    one: Label


def coding_facts(study: Study) -> list[Fact]:
    if len(study.outcome_levels) != 2:
        return []
    zero, one = study.outcome_levels
    return [Coding(study.outcome_name, zero, one)]


class ErrorSource(Enum):
    SANDWICH = auto()
    MULTIPLIER = auto()
    REFITS = auto()
    BETWEEN_SITES = auto()


class IntervalForm(Enum):
    PLAIN = auto()
    BIAS_CORRECTED = auto()
    CONTACT = auto()
    TRIANGLE = auto()
    BIAS_ADJUSTED = auto()
    SCORE = auto()
    INVERTED = auto()


@dataclass(frozen=True)
class InferenceUsed(Fact):
    """`df` holds the degrees of freedom that a small-sample correction estimated, if any.

    `design_df` holds the design's own: one number, or one for each group of `by`.
    If `skewed`, it has lengthened one side of an interval.
    """

    source: ErrorSource
    form: IntervalForm
    draws: int | None
    seed: int
    clusters: int | None
    cluster_name: str | None
    weight_name: str | None
    strata: int | None
    strata_name: str | None
    fpc_name: str | None
    design_df: Sequence[float]
    df: Sequence[float]
    skewed: bool = False

    @classmethod
    def of(
        cls,
        study: Study,
        inference: InferenceOptions,
        source: ErrorSource,
        draws: int | None,
        form: IntervalForm = IntervalForm.PLAIN,
        df: Sequence[float] = (),
        group_df: Floats | None = None,
        skewed: bool = False,
    ) -> "InferenceUsed":
        design, clusters, strata = study.sampling, None, None
        if design.cluster is not None:
            clusters = design.units
        if design.strata is not None and study.strata_name is not None:
            strata = design.strata.present
        return cls(
            source=source,
            form=form,
            draws=draws,
            seed=inference.entropy,
            clusters=clusters,
            cluster_name=study.cluster_name,
            weight_name=study.weight_name,
            strata=strata,
            strata_name=study.strata_name,
            fpc_name=study.fpc_name,
            design_df=[design.df] if group_df is None else group_df.tolist(),
            df=df if inference.small_sample else (),
            skewed=skewed,
        )


@dataclass(frozen=True)
class Account:
    """How a fit came about. `counts` holds the rows of each arm."""

    sample: Sample
    outcome: str
    arms: Arms
    counts: tuple[int, ...]
    level: float
    facts: Sequence[Fact]
    diagnostics: Diagnostics | None = None
    bandwidth: Bandwidth = None
    cohort: Cohort | None = None
    imbalance: LargestImbalance | None = None

    @classmethod
    def of(
        cls,
        study: Study,
        level: float,
        facts: Sequence[Fact],
        diagnostics: Diagnostics | None,
        population: Population,
        bandwidth: Bandwidth = None,
    ) -> "Account":
        counts: list[int] = []
        if study.arms:
            counts = np.bincount(study.treatment).tolist()
        imbalance = None
        if diagnostics is not None and diagnostics.covariates:
            imbalance = diagnostics.largest_imbalance_of(study.variables.each)
        return cls(
            sample=study.sample,
            outcome=study.outcome_name,
            arms=study.arms,
            counts=tuple(counts),
            level=level,
            facts=[*study.missing_facts, *facts],
            diagnostics=diagnostics,
            bandwidth=bandwidth,
            cohort=Cohort.of(study, population),
            imbalance=imbalance,
        )


def diagnose(
    study: Study, weighting: Weighting, population: Population, has_outcome_model: bool
) -> Diagnostics:
    """The weights' diagnostics, with a warning if they leave the arms unlike."""
    diagnostics = Diagnostics.of_arms(study, weighting, population.focal)
    if study.site is None:
        balances_exactly = any(isinstance(fact, ExactBalance) for fact in weighting.facts)
        warn_of_imbalance(study, diagnostics, population, has_outcome_model, balances_exactly)
    return diagnostics
