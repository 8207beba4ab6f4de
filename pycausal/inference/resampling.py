"""The refit bootstrap: resample rows or clusters, and compute the estimates again."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pycausal._errors import DataError, PycausalError, collect_notes, warn
from pycausal._options import Options
from pycausal._types import Floats, Ints
from pycausal.inference.parallel import run_tasks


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
    statistic: Callable[[Any, Options], Floats], study: Any, options: Options
) -> Floats:
    """One row of estimates per draw. Draws that fail are counted and reported."""
    draws = run_tasks(_one_draw, (statistic, study, options), options.n_boot, "Refits")
    failures = [draw for draw in draws if isinstance(draw, str)]
    if failures:
        text = f"{len(failures):,} of {len(draws):,} bootstrap draws failed"
        if len(failures) > len(draws) / 2:
            raise DataError(
                f"{text}, which leaves no basis for an interval. The first: {failures[0]}"
            )
        warn(f"{text} and were left out, so intervals may be too narrow. The first: {failures[0]}")
    return np.array([draw for draw in draws if not isinstance(draw, str)])


def _one_draw(payload: tuple[Any, Any, Options], index: int) -> Floats | str:
    statistic, study, options = payload
    rows, units = resample(study.n, study.cluster, options.rng("refit", index))
    try:
        with collect_notes():
            values: Floats = statistic(study.take(rows, units), options)
    except PycausalError as error:
        return str(error)
    return values if np.isfinite(values).all() else "An estimate was not defined."
