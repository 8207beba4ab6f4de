"""Read the columns that say how the rows were sampled: clusters, strata and population counts."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pycausal._errors import DataError, some, warn
from pycausal._options import DataOptions
from pycausal._types import Floats, Ints, Label
from pycausal.inference.design import SamplingDesign, Strata
from pycausal.reading.columns import Columns, clean, levels_of, numbers_of, raw_column
from pycausal.study.study import Study

# The large-sample sandwich is known to be too small below these: in all, and in any arm.
_FEW_FOR_THE_SANDWICH = (30, 10)
# Below these, the corrected interval depends on its assumption that clusters vary alike.
_FEW_FOR_THE_CORRECTIONS = (10, 3)
# Public surveys number two or three sampling units afresh in each stratum. Taken as clusters,
# those numbers each hold a large part of the survey.
_MOST_REUSED_NUMBERS = 9
_FEWEST_ROWS_OF_A_REUSED_NUMBER = 50


class Sampling(NamedTuple):
    """The design, each row's sampling weight, and what the summary calls those weights."""

    design: SamplingDesign
    weight: Floats
    weight_name: str | None


def read_sampling(data: DataOptions, frame: pd.DataFrame, used: Ints, columns: Columns) -> Sampling:
    """`columns` hold the rows of the `frame` at the positions `used`.

    With no weights given, a row's is one over its stratum's sampling fraction, as in R's survey.
    """
    design, fraction = SamplingDesign(len(used)), None
    is_stratified = data.strata is not None or data.fpc is not None
    is_clustered_survey = data.cluster is not None and data.sampling_weights is not None
    if is_stratified or (is_clustered_survey and data.subset is not None):
        design, fraction = _whole_design(data, frame, used)
    elif data.cluster is not None:
        design = SamplingDesign(len(used), cluster=levels_of(columns[data.cluster])[0])

    if data.sampling_weights is not None:
        weight = numbers_of(columns[data.sampling_weights], "The sampling weight")
        return Sampling(design, weight, data.sampling_weights)
    if fraction is None or not np.ptp(fraction):
        return Sampling(design, np.ones(len(used)), None)
    if not fraction.all():
        raise DataError(
            f"fpc={data.fpc!r} gives some strata a sampling fraction of 0, so their weights N/n "
            "are infinite. Give the true fractions, or the weights as sampling_weights=."
        )
    return Sampling(design, 1 / fraction, "N/n in each stratum")


def _whole_design(
    data: DataOptions, frame: pd.DataFrame, used: Ints
) -> tuple[SamplingDesign, Floats]:
    """A survey's design, and the sampling fraction of each used row's stratum.

    A row that is not used still counts as sampled.
    """
    names = [name for name in (data.strata, data.cluster) if name is not None]
    labelled = {name: clean(raw_column(frame, name), as_labels=True) for name in names}
    placed = np.ones(len(frame), dtype=bool)
    for column in labelled.values():
        placed &= column.notna().to_numpy()
    used_among_placed = (np.cumsum(placed) - 1)[used]

    stratum = np.zeros(placed.sum(), dtype=np.intp)
    labels: list[Label] = [None]
    if data.strata is not None:
        stratum, labels = levels_of(labelled[data.strata][placed])
    cluster, of_unit = None, stratum[used_among_placed]
    sampled = np.bincount(stratum)
    if data.cluster is not None:
        number, numbers = levels_of(labelled[data.cluster][placed])
        nested = stratum * len(numbers) + number
        sampled = np.bincount(np.unique(nested) // len(numbers))
        present, cluster = np.unique(nested[used_among_placed], return_inverse=True)
        of_unit = present // len(numbers)

    sampled_share = np.zeros(len(sampled))
    if data.fpc is not None:
        counts = numbers_of(clean(raw_column(frame, data.fpc)).iloc[used], "fpc=")
        sampled_share = _sampled_share(counts, stratum[used_among_placed], sampled, data, labels)
    strata = Strata(of_unit=of_unit, sampled=sampled, unsampled_share=1 - sampled_share)
    _refuse_lonely_units(strata, data, labels)
    return SamplingDesign(len(used), cluster, strata), sampled_share[stratum[used_among_placed]]


def _unit_name(data: DataOptions) -> str:
    if data.cluster is None:
        return "row"
    return "cluster"


def _where(data: DataOptions, label: Label) -> str:
    if data.strata is None:
        return "the sample"
    return f"{data.strata} = {label!r}"


def _sampled_share(
    counts: Floats, stratum: Ints, sampled: Ints, data: DataOptions, labels: list[Label]
) -> Floats:
    """Each stratum's f, from its population count. Values that are all at most 1 are f itself."""
    count = np.full(len(sampled), np.inf)
    count[stratum] = counts
    differs = counts != count[stratum]
    if differs.any():
        code = stratum[differs.argmax()]
        raise DataError(
            f"fpc={data.fpc!r} takes the values {some(np.unique(counts[stratum == code]))} in "
            f"{_where(data, labels[code])}. It must be one number in each stratum: check strata=."
        )
    if counts.min() >= 0 and counts.max() <= 1:
        return np.where(np.isfinite(count), count, 0)
    if (count < sampled).any():
        code = int(np.argmax(count < sampled))
        raise DataError(
            f"fpc={data.fpc!r} gives {_where(data, labels[code])} a population of {count[code]:g} "
            f"{_unit_name(data)}s, but {sampled[code]:,} were sampled there. Give the number of "
            f"{_unit_name(data)}s in the stratum's whole population."
        )
    return sampled / count


def _refuse_lonely_units(strata: Strata, data: DataOptions, labels: list[Label]) -> None:
    is_used = np.bincount(strata.of_unit, minlength=len(labels)) > 0
    lonely = is_used & (strata.sampled == 1) & (strata.unsampled_share > 0)
    if data.strata is None or not lonely.any():
        return
    unit = _unit_name(data)
    raise DataError(
        f"The stratum {data.strata} = {some(labels[code] for code in np.flatnonzero(lonely))} has "
        f"only one {unit} (PSU), so its variance cannot be estimated. If you filtered the data, "
        "pass the whole survey and choose the rows with subset=. Otherwise merge the stratum with "
        f"a similar one or, if its {unit} was certain to be sampled, give it a count of 1 in fpc=."
    )


def check_clusters(study: Study, column: pd.Series, small_sample: bool, is_stream: bool) -> None:
    """Refuse a single cluster, in all or in an arm, and warn of very few."""
    clusters = study.sampling.units
    fewest, where, arms_share_clusters = clusters, "", True
    if study.arms:
        in_arm = study.count_arms_within(np.asarray(study.cluster), clusters) > 0
        counts = in_arm.sum(axis=0)
        fewest, where = int(counts.min()), f" in {study.arms.describe(int(counts.argmin()))}"
        arms_share_clusters = bool((in_arm.sum(axis=1) > 1).any())
    if fewest < 2:
        raise DataError(
            f"{column.name!r} has one cluster{where}, so no standard error can be estimated. "
            "Cluster at a finer level."
        )
    if study.strata_name is None and arms_share_clusters and _look_reused(column, clusters):
        remedy = "give the column of strata as strata= too"
        if is_stream:
            remedy = "give each pair of stratum and PSU a label of its own, and cluster on that"
        warn(
            f"{column.name!r} has only {clusters} clusters, of {study.n / clusters:,.0f} rows on "
            "average. If these are a survey's PSU numbers, which start afresh in each stratum, the "
            f"errors are wrong: {remedy}."
        )
        return

    least, least_in_an_arm = _FEW_FOR_THE_SANDWICH
    effect = "intervals tend to be too narrow: read them with care"
    if small_sample:
        least, least_in_an_arm = _FEW_FOR_THE_CORRECTIONS
        effect = "intervals are wide, and may still be too narrow if the clusters vary unequally"
    if clusters < least or fewest < least_in_an_arm:
        found = f"{column.name!r} has only {clusters} clusters"
        if fewest < clusters:
            found += f", {fewest} of them{where}"
        warn(f"{found}. With so few, {effect}.")


def _look_reused(column: pd.Series, clusters: int) -> bool:
    if clusters > _MOST_REUSED_NUMBERS or len(column) < _FEWEST_ROWS_OF_A_REUSED_NUMBER * clusters:
        return False
    digits = {str(digit) for digit in range(10)}
    return all(str(label) in digits for label in levels_of(column)[1])
