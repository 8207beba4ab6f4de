"""The refit bootstrap: resample rows or clusters, and compute the estimates again."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Protocol, Self, TypeVar

import numpy as np

from pycausal._errors import DataError, PycausalError, collect_notes, warn
from pycausal._options import InferenceOptions
from pycausal._types import Floats, Ints
from pycausal.inference.design import SamplingDesign, Strata
from pycausal.inference.parallel import run_tasks


class Resamplable(Protocol):
    """Rows that can be drawn with replacement, as a study's can."""

    @property
    def sampling(self) -> SamplingDesign: ...

    @property
    def origin(self) -> "Origin[Self] | None": ...

    def take(self, rows: Ints, cluster: Ints | None = None) -> Self: ...

    def reweighted(self, factor: Floats) -> Self: ...


Data = TypeVar("Data", bound=Resamplable)


@dataclass(frozen=True)
class Origin(Generic[Data]):
    """Data that were made from other data by `derive`. It is the others that are resampled."""

    data: Data
    derive: Callable[[Data], Data]


@dataclass(frozen=True)
class _Bootstrap(Generic[Data]):
    statistic: Callable[[Data], Floats]
    data: Data
    inference: InferenceOptions


def resample(n: int, cluster: Ints | None, rng: np.random.Generator) -> tuple[Ints, Ints]:
    """Return the drawn rows, and the original unit of each, so that copies can share a fold."""
    if cluster is None:
        rows = np.sort(rng.integers(n, size=n))
        return rows, rows
    count = int(cluster.max()) + 1
    copies = np.bincount(rng.integers(count, size=count), minlength=count)
    rows = np.repeat(np.arange(n), copies[cluster])
    return rows, cluster[rows]


def rescaled_weights(strata: Strata, rng: np.random.Generator) -> Floats:
    """Rao and Wu's factor on each unit's weight, from n - 1 draws among each stratum's n units.

    For a unit drawn m times it is 1 + √(1 - f) (m n / (n - 1) - 1). The draws then have the
    variance of the stratified formula, even with two units to a stratum.
    """
    sampled, stratum = strata.sampled, strata.of_unit
    first = np.cumsum(sampled) - sampled
    drawn_in = np.repeat(np.arange(len(sampled)), sampled - 1)
    copies = np.bincount(first[drawn_in] + rng.integers(sampled[drawn_in]), minlength=sampled.sum())

    # The study's units take the first places of their strata. The other places have no rows.
    order = np.argsort(stratum, kind="stable")
    present = np.bincount(stratum, minlength=len(sampled))
    place = np.empty(len(stratum), dtype=np.intp)
    place[order] = np.arange(len(stratum)) - (np.cumsum(present) - present)[stratum[order]]
    relative = copies[first[stratum] + place] * (sampled / np.maximum(sampled - 1, 1))[stratum]
    return np.asarray(1 + np.sqrt(strata.unsampled_share)[stratum] * (relative - 1))


def _drawn(data: Data, rng: np.random.Generator) -> Data:
    if data.origin is not None:
        return data.origin.derive(_drawn(data.origin.data, rng))
    design = data.sampling
    if design.strata is None:
        rows, units = resample(design.n, design.cluster, rng)
        return data.take(rows, units)
    factor = rescaled_weights(design.strata, rng)
    if design.cluster is not None:
        factor = factor[design.cluster]
    rows = np.flatnonzero(factor > 0)
    return data.take(rows).reweighted(factor[rows])


def refit_draws(
    statistic: Callable[[Data], Floats], data: Data, inference: InferenceOptions
) -> Floats:
    """The statistic in each draw, along the first axis. Draws that fail are reported."""
    bootstrap = _Bootstrap(statistic, data, inference)
    draws = run_tasks(_one_draw, bootstrap, inference.n_boot, "Refits")
    failures = [draw for draw in draws if isinstance(draw, str)]
    if failures:
        text = f"{len(failures):,} of {len(draws):,} bootstrap draws failed"
        if len(failures) > len(draws) / 2:
            raise DataError(
                f"{text}, which leaves no basis for an interval. The first: {failures[0]}"
            )
        warn(f"{text} and were left out, so intervals may be too narrow. The first: {failures[0]}")
    return np.array([draw for draw in draws if not isinstance(draw, str)])


def _one_draw(bootstrap: _Bootstrap[Data], index: int) -> Floats | str:
    """The statistic, or the reason that there is none."""
    rng = bootstrap.inference.rng("refit", index)
    try:
        with collect_notes():
            values = bootstrap.statistic(_drawn(bootstrap.data, rng))
    except PycausalError as error:
        return str(error)
    if not np.isfinite(values).all():
        return "An estimate was not defined."
    return values
