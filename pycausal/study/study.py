"""The study: everything an estimator needs, as validated arrays and labels."""

from dataclasses import dataclass, fields, replace

import numpy as np
import pandas as pd

from pycausal._errors import DataError
from pycausal._types import Fact, Floats, Ints, Label, Mask, Unchecked
from pycausal.inference.design import SamplingDesign
from pycausal.inference.resampling import Origin
from pycausal.reading.columns import levels_of
from pycausal.study.design import Design
from pycausal.study.dose_basis import DoseBasis
from pycausal.study.dose_values import DoseValues
from pycausal.study.expression import Expression
from pycausal.study.sample import Sample
from pycausal.study.sparse_terms import Column
from pycausal.study.variables import Variables


@dataclass(frozen=True)
class Factor:
    """A named column of labels."""

    name: str
    codes: Ints
    labels: tuple[Label, ...]

    @classmethod
    def of(cls, column: pd.Series) -> "Factor":
        codes, labels = levels_of(column)
        return cls(str(column.name), codes, tuple(labels))

    def take(self, rows: Ints) -> "Factor":
        return replace(self, codes=self.codes[rows])


@dataclass(frozen=True)
class Arms:
    """The treatment's name and labels, and the arm that the others are compared with.

    A dose has no labels, so `if arms` asks whether the treatment is categorical.
    """

    name: str
    labels: tuple[Label, ...] = ()
    reference: int = 0

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def others(self) -> list[int]:
        return [arm for arm in range(len(self)) if arm != self.reference]

    def term(self, arm: int, versus: int | None = None) -> str:
        """The name of a contrast, as in the `term` column of a tidy table."""
        if versus is None:
            versus = self.reference
        return f"{self.labels[arm]} vs {self.labels[versus]}"

    def describe(self, arm: int) -> str:
        return f"{self.name} = {self.labels[arm]}"


@dataclass(frozen=True, eq=False)
class Study:
    """One fit's data, with a row for each of the user's rows that is used."""

    sample: Sample
    outcome: Floats  # a column for each outcome
    outcome_names: tuple[str, ...]
    outcome_levels: tuple[Label, ...]  # what the codes 0, 1, ... stand for, if they are labels
    treatment: Floats  # arm codes, or doses
    arms: Arms
    weight: Floats  # the sampling weights over their mean
    weight_scale: float  # that mean
    weight_name: str | None
    sampling: SamplingDesign
    limits: tuple[float, float]  # of the dose or the outcome, from bounds=

    covariates: Design
    propensity_design: Design
    # One for each arm. With a `pooled_design`, they are it with every row moved to that arm.
    outcome_designs: tuple[Design, ...] = ()
    pooled_design: Design | None = None
    dose_basis: DoseBasis | None = None
    dose_values: DoseValues = DoseValues()  # noqa: RUF009 - it is frozen
    known_propensity: Floats | None = None
    known_predictions: Floats | None = None

    cluster_name: str | None = None
    strata_name: str | None = None
    fpc_name: str | None = None
    folds: Ints | None = None
    site: Factor | None = None
    by_groups: tuple[Factor, ...] = ()
    by_numbers: Floats | None = None
    by_names: tuple[str, ...] = ()  # of the columns of `by_numbers`
    by_expressions: tuple[Expression, ...] = ()
    variables: Variables = Variables()  # noqa: RUF009 - it is frozen

    # A study of everyone marks the rows whose outcome is `observed`, and the others' mean nothing.
    # It is the `origin` of a study of those rows, whose `weight` includes their `response_weight`.
    observed: Mask | None = None
    origin: "Origin[Study] | None" = None
    response_weight: Floats | None = None
    missing_facts: tuple[Fact, ...] = ()

    @property
    def terms(self) -> dict[str, Column]:
        """Every term of any model, except those of a pooled one, which hold the treatment."""
        designs = [self.covariates, self.propensity_design]
        if self.pooled_design is None:
            designs += self.outcome_designs
        return {name: values for design in designs for name, values in design.terms.items()}

    @property
    def given_weight(self) -> Floats:
        """The sampling weights as the user gave them."""
        weight = self.weight
        if self.weight_scale != 1:
            weight = weight * self.weight_scale
        if self.response_weight is None:
            return weight
        return weight / self.response_weight

    @property
    def n(self) -> int:
        return len(self.weight)

    @property
    def cluster(self) -> Ints | None:
        return self.sampling.cluster

    @property
    def y(self) -> Floats:
        return self.outcome[:, 0]

    @property
    def outcome_name(self) -> str:
        return " + ".join(self.outcome_names)

    @property
    def is_binary(self) -> bool:
        return self.outcome.shape[1] == 1 and bool(((self.y == 0) | (self.y == 1)).all())

    @property
    def mean_term(self) -> str:
        """The name of the outcome's mean, as in the `term` column of a tidy table."""
        if not self.is_binary:
            return f"mean {self.outcome_name}"
        levels = self.outcome_levels or (0, 1)
        return f"probability that {self.outcome_name} = {levels[1]}"

    @property
    def share(self) -> Floats:
        """Each row's share of the population. The shares add up to 1."""
        return self.weight / self.n

    def count_arms_within(self, group: Ints, groups: int) -> Ints:
        """A groups-by-arms table of the number of rows."""
        arms = len(self.arms)
        counts = np.bincount(group * arms + self.treatment, minlength=groups * arms)
        return counts.reshape(groups, arms)

    def take(self, rows: Ints, cluster: Ints | None = None) -> "Study":
        """The study of some rows, which may repeat. `cluster` replaces their clusters."""
        taken: dict[int, object] = {}  # so that designs that were one object stay so

        def subset(value: Unchecked) -> Unchecked:
            if isinstance(value, np.ndarray):
                return value[rows]
            if isinstance(value, tuple):
                return tuple(map(subset, value))
            if not isinstance(value, Design | DoseBasis | Factor | Variables):
                return value
            if id(value) not in taken:
                taken[id(value)] = value.take(rows)
            return taken[id(value)]

        part = Study(**{field.name: subset(getattr(self, field.name)) for field in fields(self)})
        part = replace(
            part,
            sample=self.sample.take(rows),
            origin=None,
            sampling=self.sampling.take(rows, cluster),
        )
        part.check_arms()
        return part.reweighted(1.0)

    def reweighted(self, factor: Floats | Mask | float) -> "Study":
        """The study with its sampling weights times `factor`, and their mean brought back to 1."""
        weight = self.weight * factor
        mean = weight.mean()
        return replace(self, weight=weight / mean, weight_scale=self.weight_scale * mean)

    def check_arms(self) -> None:
        if not self.arms:
            return
        counts = np.bincount(self.treatment, minlength=len(self.arms))
        if counts.min() < 2:
            rows = ("0 usable rows", "1 usable row")[counts.min()]
            raise DataError(
                f"{self.arms.describe(int(counts.argmin()))} has {rows}, and each arm needs at "
                "least 2. Remove that arm, or merge it with another."
            )
