"""The numbers of a journal's first table. A dose's rows are shown in thirds of the dose."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pycausal._types import Floats, Ints, Label
from pycausal.balancing.diagnostics import Diagnostics
from pycausal.study.study import Arms
from pycausal.study.variables import Variable


class ProfileRow(NamedTuple):
    variable: str
    level: Label | None
    is_share: bool


@dataclass(frozen=True)
class Stage:
    """Under one set of weights. `means`, `deviations` and `counts` are groups by rows."""

    sizes: Sequence[float]
    means: Floats
    deviations: Floats
    counts: Floats | None
    imbalance: Floats


@dataclass(frozen=True)
class Profile:
    """`groups` has the arms' labels, or the ranges of a dose."""

    diagnostics: Diagnostics
    groups: Sequence[str | tuple[float, float]]
    rows: Sequence[ProfileRow]
    before: Stage
    after: Stage | None
    has_sampling_weights: bool


def profile(diagnostics: Diagnostics, variables: Sequence[Variable]) -> Profile:
    found = [each for variable in variables for each in _rows_of(variable)]
    columns = {str(place): values for place, (_, values) in enumerate(found)}
    # With no variables, a column of 0 keeps the arrays in shape, and is not shown.
    diagnostics = diagnostics.of_columns(columns or {"": np.zeros(len(diagnostics.before))})
    grouped, groups = _grouped(diagnostics)
    group, count, moments = grouped.treatment, len(groups), grouped.moments
    largest = np.abs(np.nan_to_num(diagnostics.imbalance)).argmax(axis=1, keepdims=True)
    imbalance = np.take_along_axis(diagnostics.imbalance, largest, axis=1)[:, 0]
    deviations = np.sqrt(moments.sample_variance)
    counts = [np.bincount(group, np.equal(x, 1), count) for x in diagnostics.covariates.values()]
    before = Stage(
        sizes=np.bincount(group).tolist(),
        means=moments.mean[:count],
        deviations=deviations[:count],
        counts=np.array(counts).T,
        imbalance=imbalance[0],
    )
    after = Stage(
        sizes=grouped.effective_sizes(),
        means=moments.mean[count:],
        deviations=deviations[count:],
        counts=None,
        imbalance=imbalance[1],
    )
    return Profile(
        diagnostics=diagnostics,
        groups=groups,
        rows=[row for row, _ in found],
        before=before,
        after=after if diagnostics.adjusts else None,
        has_sampling_weights=bool(np.ptp(diagnostics.before) > 1e-9 * diagnostics.before.max()),
    )


def _rows_of(variable: Variable) -> list[tuple[ProfileRow, Floats]]:
    name, known = variable.name, variable.is_known
    rows = [
        (ProfileRow(name, label, is_share=True), variable.level(code))
        for code, label in enumerate(variable.labels)
    ]
    if not rows:
        is_share = bool(np.isin(variable.values[known], (0, 1)).all())
        rows = [(ProfileRow(name, None, is_share), variable.values)]
    if not known.all():
        rows.append((ProfileRow(name, "missing", is_share=True), (~known).astype(float)))
    return rows


def _grouped(diagnostics: Diagnostics) -> tuple[Diagnostics, list[str | tuple[float, float]]]:
    arms, dose = diagnostics.arms, diagnostics.treatment
    if arms:
        return diagnostics, [str(label) for label in arms.labels]
    group = _thirds(dose)
    numbers = range(group.max() + 1)
    grouped = replace(diagnostics, arms=Arms(arms.name, tuple(numbers)), treatment=group)
    return grouped, [(dose[group == each].min(), dose[group == each].max()) for each in numbers]


def _thirds(dose: Floats) -> Ints:
    """If a third of the rows or more have the least dose, the others are cut in half."""
    edges = np.quantile(dose, [1 / 3, 2 / 3])
    if edges[0] == dose.min():
        edges[1] = np.median(dose[dose > edges[0]])
    return np.unique(np.searchsorted(edges, dose), return_inverse=True)[1]
