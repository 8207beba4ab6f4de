"""A journal's first table: who is in each arm, before and after weighting."""

from collections.abc import Sequence

import numpy as np

from pycausal._numbers import formatter, significant
from pycausal._types import Floats
from pycausal.balancing.profile import Profile, ProfileRow, Stage
from pycausal.report.record import Record, describe_rows, smd_denominator
from pycausal.report.summary import Summary, Table


def table_one(record: Record, profile: Profile) -> Summary:
    stages = {"Before weighting": profile.before, "After weighting": profile.after}
    if profile.after is None:
        stages = {"": profile.before}
    tables = [_table(title, profile, stage) for title, stage in stages.items() if stage]
    notes = ["Cells hold a mean (standard deviation), or a count (percentage)."]
    if profile.has_sampling_weights:
        notes.append("All but the counts use the sampling weights.")
    if profile.after is not None:
        notes.append("After weighting there are no counts, and each size is an effective one.")
    if record.sample.observed is not None:
        alone = record.diagnostics is None
        notes.append(
            "The table is of the rows with an outcome, and the weights "
            f"{'are only' if alone else 'include'} those for missing outcomes."
        )
    if profile.rows and record.arms:
        largest = "the largest" if len(record.arms) > 2 else "the"
        reference = record.arms.describe(record.arms.reference)
        notes.append(
            f"SMD is {largest} standardised difference from {reference}, in units of "
            f"{smd_denominator(profile.diagnostics)}."
        )
    if not profile.rows:
        notes = ["The model has no covariates. Name some with data= and variables=."]
    title = f"Characteristics of the rows, by {record.arms.name}"
    return Summary(title, [("Rows", describe_rows(record.sample))], tables, [" ".join(notes)])


def _table(title: str, profile: Profile, stage: Stage) -> Table:
    measure = "SMD" if profile.diagnostics.arms else "correlation"
    sizes = [f"{size:,.0f}" for size in stage.sizes]
    rows = [["Rows" if stage.counts is not None else "Effective size", *sizes, ""]]
    for place, row in enumerate(profile.rows):
        counts = None if stage.counts is None else stage.counts[:, place]
        cells = _cells(row, stage.means[:, place], stage.deviations[:, place], counts)
        rows.append([_label(row), *cells, formatter([0.1])(stage.imbalance[place])])
    return Table([title, *map(_heading, profile.groups), measure], rows)


def _heading(group: str | tuple[float, float]) -> str:
    if isinstance(group, str):
        return group
    return " to ".join(dict.fromkeys(map(significant, group)))


def _label(row: ProfileRow) -> str:
    if row.level is None:
        return row.variable
    return f"{row.variable}: {row.level}"


def _cells(
    row: ProfileRow, means: Floats, deviations: Floats, counts: Floats | None
) -> Sequence[str]:
    if not row.is_share:
        write = formatter(deviations if np.nan_to_num(deviations).any() else np.abs(means))
        return [f"{write(mean)} ({write(sd)})" for mean, sd in zip(means, deviations, strict=True)]
    shares = ["-" if np.isnan(mean) else f"{mean:z.1%}" for mean in means]
    if counts is None:
        return shares
    return [f"{count:,.0f} ({share})" for count, share in zip(counts, shares, strict=True)]
