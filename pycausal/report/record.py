"""What every report has: who was studied, how, and how well the weights did."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from pycausal._numbers import significant
from pycausal.balancing.cohort import Cohort
from pycausal.balancing.diagnostics import Diagnostics, LargestImbalance
from pycausal.models.facts import ModelUsed, models_in
from pycausal.report.facts import model_name, word
from pycausal.report.summary import Summary, Table
from pycausal.study.lent_columns import check_unchanged
from pycausal.study.sample import Sample
from pycausal.study.study import Arms
from pycausal.targets.facts import Account, Bandwidth
from pycausal.targets.l1.facts import WithinSites


@dataclass(frozen=True)
class Call:
    """What was asked for, and the warnings that it raised. `adjustment` is in words."""

    method: str
    adjustment: str
    formula: str
    notes: Sequence[str]


@dataclass(frozen=True)
class Record:
    """How a fit came about. Its facts are kept in words, so that old results read as they did."""

    sample: Sample
    outcome: str
    arms: Arms
    counts: tuple[int, ...]
    level: float
    facts: Sequence[tuple[str, str]]
    diagnostics: Diagnostics | None
    bandwidth: Bandwidth
    method: str
    adjustment: str
    formula: str
    notes: tuple[str, ...]
    models: tuple[ModelUsed, ...] | None = None  # None if stored by a release that kept none
    cohort: Cohort | None = None  # the same, or for a detector
    imbalance: LargestImbalance | None = None  # the same, or with no weights

    @classmethod
    def of(cls, account: Account, call: Call) -> "Record":
        lines = [word(fact) for fact in account.facts]
        return cls(
            sample=account.sample,
            outcome=account.outcome,
            arms=account.arms,
            counts=account.counts,
            level=account.level,
            facts=tuple((line.label, line.text) for line in lines),
            diagnostics=account.diagnostics,
            bandwidth=account.bandwidth,
            method=call.method,
            adjustment=call.adjustment,
            formula=call.formula,
            notes=tuple(call.notes),
            cohort=account.cohort,
            imbalance=account.imbalance,
            models=tuple(
                model
                for fact in account.facts
                if not isinstance(fact, WithinSites)
                for model in models_in(fact)
            ),
        )

    def check_covariates(self) -> None:
        """Call this before any work on them. A large fit has no copy of its own."""
        if self.cohort is not None:
            check_unchanged(variable.values for variable in self.cohort.variables.each)

    def __getstate__(self) -> dict[str, object]:
        self.check_covariates()
        return vars(self)


@dataclass(frozen=True)
class Body:
    """A target's own part of a report: its title, its tables, and its findings in words."""

    title: str
    tables: Sequence[Table]
    remarks: Sequence[str] = ()


def summarise(record: Record, body: Body) -> Summary:
    facts = [("Rows", describe_rows(record.sample))]
    if record.arms:
        facts.append(("Arms", _describe_arms(record)))
    if record.sample.trimmed:
        text = (
            f"changed by trimming: the effect is only for rows whose propensities were all "
            f"{record.sample.trim:g} or more. The models were fitted again on them"
        )
        facts.append(("Population", text))
    remarks = list(body.remarks)
    diagnostics = record.diagnostics
    if diagnostics is not None and diagnostics.adjusts:
        facts.append(("Weights", _describe_weights(diagnostics)))
    if diagnostics is not None and diagnostics.covariates:
        imbalance = record.imbalance or diagnostics.largest_imbalance()
        remarks.append(_describe_balance(diagnostics, imbalance))
    remarks += [f"Warning: {note}" for note in record.notes]
    title = f"{body.title} ({record.adjustment})"
    return Summary(title, [*facts, *record.facts], body.tables, remarks)


def models_table(models: Sequence[ModelUsed]) -> pd.DataFrame:
    rows = [
        (fit.role, fit.arm, model_name(model), term, value)
        for model in models
        for fit in model.fits
        for term, value in zip(fit.terms, fit.values, strict=True)
    ]
    table = pd.DataFrame(rows, columns=["model", "arm", "kind", "term", "estimate"], dtype=object)
    return table.astype({"estimate": float})


def describe_rows(sample: Sample) -> str:
    text = f"{sample.size:,} used"
    if sample.size > len(sample.index):
        text += f", {len(sample.index):,} of them with an outcome"
    if len(sample.dropped):
        if len(sample.missing) == 1:
            causes = f"{next(iter(sample.missing))} missing"
        else:
            counts = [f"{name} {count:,}" for name, count in sample.missing.items()]
            causes = f"missing: {', '.join(counts)}"
        text += f"; {len(sample.dropped):,} dropped ({causes})"
    if sample.outside:
        text += f"; {sample.outside:,} outside the subset {sample.subset}".rstrip()
    if sample.trimmed:
        text += f"; {sample.trimmed:,} trimmed"
    if sample.weightless:
        text += f"; {sample.weightless:,} with zero weight"
    return text


def _describe_arms(record: Record) -> str:
    effective: Sequence[float] = record.counts
    if record.diagnostics is not None:
        effective = record.diagnostics.effective_sizes()
    parts = []
    for label, count, size in zip(record.arms.labels, record.counts, effective, strict=True):
        part = f"{label}: {count:,}"
        if size < count - 0.5:
            part += f" (effective {size:,.0f})"
        parts.append(part)
    return "; ".join([*parts, f"reference {record.arms.labels[record.arms.reference]}"])


def _describe_weights(diagnostics: Diagnostics) -> str:
    smallest, largest = diagnostics.extreme_weights()
    text = f"smallest {significant(smallest)}; largest {', '.join(map(significant, largest))}"
    if not diagnostics.arms:
        text += f"; effective size {diagnostics.effective_sizes()[0]:,.0f}"
    return text


def _describe_balance(diagnostics: Diagnostics, imbalance: LargestImbalance) -> str:
    change = f"{imbalance.before:.3f} before weighting, {imbalance.after:.3f} after"
    if diagnostics.arms:
        units = f"in units of {smd_denominator(diagnostics)}"
        text = f"Largest standardised covariate difference: {change} ({units})."
    else:
        text = f"Largest dose-covariate correlation: {change}."
    if imbalance.term is not None:
        name, size = imbalance.term
        text += f" The model's term {name} has {size:.3f} after."
    return text


def smd_denominator(diagnostics: Diagnostics) -> str:
    if diagnostics.focal is None:
        return "the root mean of the two arms' variances, before weighting"
    focal = diagnostics.arms.describe(diagnostics.focal)
    return f"the standard deviation where {focal}, before weighting"
