"""The refit bootstrap: resample rows or clusters, and compute the estimates again."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Protocol, Self, TypeVar

import numpy as np

from pycausal._errors import DataError, PycausalError, collect_notes, warn
from pycausal._options import InferenceOptions
from pycausal._types import Floats, Ints
from pycausal.inference.parallel import run_tasks


class Resamplable(Protocol):
    """Rows that can be drawn with replacement, as a study's can."""

    @property
    def n(self) -> int: ...

    @property
    def cluster(self) -> Ints | None: ...

    def take(self, rows: Ints, cluster: Ints | None = None) -> Self: ...


Data = TypeVar("Data", bound=Resamplable)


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
    data = bootstrap.data
    rows, units = resample(data.n, data.cluster, bootstrap.inference.rng("refit", index))
    try:
        with collect_notes():
            values = bootstrap.statistic(data.take(rows, units))
    except PycausalError as error:
        return str(error)
    if not np.isfinite(values).all():
        return "An estimate was not defined."
    return values
