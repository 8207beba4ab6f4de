"""Encode later rows, such as a monitor's periods, with the encoders that a study was built with."""

import math
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

from pycausal._errors import FormulaError
from pycausal._runtime import row_blocks
from pycausal._types import Floats, Ints, Label
from pycausal.inference.matrices import Matrix
from pycausal.reading.columns import (
    Columns,
    find_label,
    header_for,
    is_categorical,
    levels_of,
    numbers_of,
)
from pycausal.study import encoding, roles, sparse_terms
from pycausal.study.design import Stored, is_too_large_to_copy
from pycausal.study.filling import gaps_left
from pycausal.study.formula import Terms
from pycausal.study.lent_columns import COPIES_ON_WRITE, LentColumns
from pycausal.study.plan import Plan
from pycausal.study.sample import Sample, complete_rows
from pycausal.study.study import Arms, Study
from pycausal.study.variables import Variable

# The roles that terms play. Saved monitors hold these names.
COVARIATES = "covariates"
PROPENSITY = "propensity"


def outcome_role(arm: int) -> str:
    return f"outcome{arm}"


@dataclass
class TermEncoders:
    """Fits an encoder to each part of a plan, and keeps it."""

    arms: Arms
    sources: dict[str, tuple[str, ...]] = field(default_factory=dict)  # as in `Variables`
    base_levels: dict[str, Variable] = field(default_factory=dict)
    _fitted: dict[str, encoding.Encoder] = field(default_factory=dict)

    def fit(self, terms: Terms, columns: Columns, n: int) -> tuple[Stored, encoding.Encoder]:
        """Expand the terms. Where they name the treatment, its levels are the arms."""
        treatment = None
        if self.arms and self.arms.name in terms.columns:
            treatment = self.arms.name
        raw, encoder = encoding.build(
            terms, columns, n, treatment, self.arms.labels, may_be_sparse=True
        )
        self._keep(terms, encoder)
        for name, others in encoder.base_levels().items():
            column = 1 - raw @ np.isin(np.arange(raw.shape[1]), others).astype(float)
            self.base_levels[encoder.names[others[0]]] = Variable(name, column)
        return raw, encoder

    def lend(self, terms: Terms, columns: Columns, n: int) -> LentColumns | None:
        """In place of `fit`, for many rows of terms that are numeric columns as they stand."""
        is_large = is_too_large_to_copy(n, len(terms.columns))
        if not (COPIES_ON_WRITE and is_large and encoding.is_sum_of_numbers(terms, columns)):
            return None
        if self.arms.name in terms.columns:
            return None
        self._keep(terms, encoding.plain_encoder(terms, n, copies=0))
        return LentColumns.of([columns[name] for name in terms.columns])

    def _keep(self, terms: Terms, encoder: encoding.Encoder) -> None:
        self._fitted[terms.text] = encoder
        self.sources |= encoder.sources()

    def by_role(self, plan: Plan) -> dict[str, encoding.Encoder]:
        terms = terms_by_role(plan, self.arms)
        return {role: self._fitted[part.text] for role, part in terms.items()}


def terms_by_role(plan: Plan, arms: Arms) -> dict[str, Terms]:
    terms = {COVARIATES: plan.covariates, PROPENSITY: plan.propensity or plan.covariates}
    if isinstance(plan.outcome, Mapping):
        by_arm = roles.by_arm(plan.outcome, arms, "outcome_formula")
    else:
        by_arm = dict.fromkeys(range(len(arms)), plan.outcome or plan.covariates)
    return terms | {outcome_role(arm): by_arm[arm] for arm in range(len(arms))}


@dataclass(frozen=True)
class EncodedRows:
    """Rows as numbers. `designs` holds each role's terms, in the user's units."""

    arm: Floats
    y: Floats
    designs: Mapping[str, Matrix]
    known_propensity: Floats | None
    known_predictions: Floats | None
    cluster: Ints | None = None
    unit: Ints | None = None

    def arrays(self) -> list[Matrix]:
        known = [
            each for each in (self.known_propensity, self.known_predictions) if each is not None
        ]
        return [self.arm, self.y, *self.designs.values(), *known]


@dataclass(frozen=True)
class RowEncoder:
    """The codings of a study of arms: its labels, levels, knots and centres.

    `labelled` names the columns that held labels. `kept` names, for each role that is wanted, the
    encoded columns that were not dropped as redundant, and then a log-link model's offsets.
    """

    plan: Plan
    arms: Arms
    outcome_levels: tuple[Label, ...]
    labelled: tuple[str, ...]
    encoders: Mapping[str, encoding.Encoder]
    kept: Mapping[str, tuple[str, ...]]

    @classmethod
    def of(
        cls,
        study: Study,
        plan: Plan,
        columns: Columns,
        encoders: TermEncoders,
        model_roles: Iterable[str],
    ) -> "RowEncoder":
        """The encoder of the covariates and of the given models' terms."""
        designs = {COVARIATES: study.covariates, PROPENSITY: study.propensity_design}
        for arm, design in enumerate(study.outcome_designs):
            designs[outcome_role(arm)] = design
        labelled = [name for name in plan.columns if is_categorical(columns[name])]
        return cls(
            plan=plan,
            arms=study.arms,
            outcome_levels=study.outcome_levels,
            labelled=tuple(name for name in labelled if name != plan.request.data.time),
            encoders=encoders.by_role(plan),
            kept={
                role: designs[role].names + designs[role].offset_names
                for role in (COVARIATES, *model_roles)
            },
        )

    def stateful_columns(self) -> list[str]:
        """The columns from which the encoders took levels, knots or centres."""
        stateful = [each for each in self.encoders.values() if each.spec is not None]
        return sorted({name for each in stateful for name in each.terms.columns})

    def complete_rows(self, frame: pd.DataFrame) -> tuple[Columns, Sample]:
        """Clean a later frame. Its labels stay labels, even if here they all look like numbers."""
        others = [name for name in self.plan.columns if name not in self.labelled]
        missing = self.plan.request.data.missing
        labels = [*self.labelled]
        data = self.plan.request.data
        if data.cluster is not None:
            labels.append(data.cluster)
        unit = data.unit and header_for(data.unit, frame.columns)
        if unit in frame and frame[unit].notna().all():  # later rows may do without
            labels.append(str(data.unit))
        labels = [name for name in dict.fromkeys(labels) if name not in others]
        left = partial(gaps_left, self.plan)
        rows = complete_rows(frame, others, missing, labels, allow_none=True, gaps_left=left)
        return rows.columns, rows.sample

    def encode(self, columns: Columns) -> EncodedRows:
        formula, models = self.plan.formula, self.plan.request.models
        arm = _coded(formula.treatment, columns, self.arms.labels, "The treatment")
        y = _coded(formula.outcomes[0], columns, self.outcome_levels, "The outcome")
        designs = self._designs(columns)
        propensity, predictions = None, None
        if models.propensity is not None:
            propensity = roles.known_propensity(models.propensity, columns, self.arms, len(arm))
        if models.outcome_predictions is not None:
            predictions = roles.known_predictions(models.outcome_predictions, columns, self.arms)
        return EncodedRows(
            arm=arm,
            y=y,
            designs=designs,
            known_propensity=propensity,
            known_predictions=predictions,
            cluster=_numbered(columns, self.plan.request.data.cluster),
            unit=_numbered(columns, self.plan.request.data.unit),
        )

    def _designs(self, columns: Columns) -> dict[str, Matrix]:
        encoded: dict[int, Stored] = {}  # roles often share an encoder
        designs = {}
        for role, names in self.kept.items():
            encoder = self.encoders[role]
            if id(encoder) not in encoded:
                encoded[id(encoder)] = encoder.encode_as_stored(columns)
            terms = encoded[id(encoder)]
            if names != encoder.names:
                terms = terms[:, [encoder.names.index(name) for name in names]]
            designs[role] = sparse_terms.by_rows(terms)
        return designs

    def check_row_wise(self, columns: Columns) -> None:
        """Refuse a term such as I(x - x.mean()), whose meaning changes with each frame."""
        whole = self.encode(columns)
        half = len(whole.y) // 2
        part = self.encode({name: column.iloc[:half] for name, column in columns.items()})
        for alone, among_all in zip(part.arrays(), whole.arrays(), strict=True):
            batches = row_blocks(half, math.prod(alone.shape[1:]))
            if not all(np.allclose(alone[r], among_all[r], rtol=1e-9, atol=0) for r in batches):
                raise FormulaError(
                    "A term of the formula depends on other rows, so it would change from period "
                    "to period. Among covariates use center() or scale(), which keep the "
                    "baseline's scale."
                )


def _numbered(columns: Columns, name: str | None) -> Ints | None:
    """A number for each row's label, which is the same in whatever frame the label comes."""
    if name not in columns:
        return None
    codes, labels = levels_of(columns[name])
    return np.array([zlib.crc32(str(label).encode()) for label in labels], dtype=np.int64)[codes]


def _coded(terms: Terms, columns: Columns, labels: tuple[Label, ...], what: str) -> Floats:
    """An outcome's or treatment's numbers or, if it has `labels`, its positions among them."""
    column = encoding.evaluate(terms, columns)
    if not labels:
        return numbers_of(column, what)
    codes, found = levels_of(column)
    positions = [find_label(label, labels, f"{what}'s value") for label in found]
    return np.array(positions, dtype=float)[codes]
