"""The study: everything an estimator needs, as validated arrays and labels."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from pycausal._errors import DataError
from pycausal._types import Floats, Ints
from pycausal.study.design import Design
from pycausal.study.dose_basis import DoseBasis
from pycausal.study.sample import Sample


@dataclass(frozen=True)
class Factor:
    """A named column of labels."""

    name: str
    codes: Ints
    labels: tuple[Any, ...]

    def take(self, rows: Ints) -> "Factor":
        return replace(self, codes=self.codes[rows])


@dataclass(frozen=True)
class Arms:
    """The treatment's name and labels, and the arm that the others are compared with."""

    name: str
    labels: tuple[Any, ...] = ()
    reference: int = 0

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def others(self) -> list[int]:
        return [arm for arm in range(len(self)) if arm != self.reference]

    def term(self, arm: int, versus: int | None = None) -> str:
        return f"{self.labels[arm]} vs {self.labels[self.reference if versus is None else versus]}"

    def describe(self, arm: int) -> str:
        return f"{self.name} = {self.labels[arm]}"


@dataclass(frozen=True, eq=False)
class Study:
    """One fit's data. `treatment` holds arm codes, or doses when `arms` has no labels.

    `weight` has mean 1, and is `weight_scale` times smaller than the user's sampling weights.
    If `pooled_design` is set, `outcome_designs` holds it with every row moved to each arm.
    """

    sample: Sample
    outcome: Floats
    outcome_names: tuple[str, ...]
    outcome_levels: tuple[Any, ...]
    treatment: Floats
    arms: Arms
    weight: Floats
    weight_scale: float
    covariates: Design
    propensity_design: Design
    outcome_designs: tuple[Design, ...] = ()
    pooled_design: Design | None = None
    dose_basis: DoseBasis | None = None
    known_propensity: Floats | None = None
    known_predictions: Floats | None = None
    cluster: Ints | None = None
    folds: Ints | None = None
    site: Factor | None = None
    by_groups: tuple[Factor, ...] = ()
    by_numbers: Floats | None = None
    by_names: tuple[str, ...] = ()

    @property
    def n(self) -> int:
        return len(self.weight)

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
    def share(self) -> Floats:
        """Each row's share of the population."""
        return self.weight / self.n

    def take(self, rows: Ints, cluster: Ints | None = None) -> "Study":
        """The study of some rows, which may repeat. Designs that were one object stay so."""
        taken: dict[int, Any] = {}

        def subset(value: Any) -> Any:
            if isinstance(value, tuple):
                return tuple(map(subset, value))
            if id(value) not in taken and isinstance(value, Design | DoseBasis | Factor):
                taken[id(value)] = value.take(rows)
            return value[rows] if isinstance(value, np.ndarray) else taken.get(id(value), value)

        parts = {field.name: subset(getattr(self, field.name)) for field in fields(self)}
        parts["sample"] = replace(self.sample, index=self.sample.index[rows])
        parts["weight_scale"] *= parts["weight"].mean()
        parts["weight"] = parts["weight"] / parts["weight"].mean()
        if cluster is not None or self.cluster is not None:
            labels = parts["cluster"] if cluster is None else cluster
            parts["cluster"] = np.unique(labels, return_inverse=True)[1]
        study = Study(**parts)
        study.check_arms()
        return study

    def check_arms(self) -> None:
        if not self.arms:
            return
        counts = np.bincount(self.treatment, minlength=len(self.arms))
        if counts.min() < 2:
            raise DataError(
                f"{self.arms.describe(int(counts.argmin()))} has {counts.min()} usable row"
                f"{'' if counts.min() == 1 else 's'}, and each arm needs at least 2. "
                "Remove that arm, or merge it with another."
            )
