"""A refit bootstrap and a validation study, in one process and on a local Dask cluster."""

from functools import partial
from importlib.util import find_spec

import joblib
import numpy as np

from benchmarks import ours
from benchmarks.cells import duration, not_run
from benchmarks.measure import timed
from validation.common import replicate
from validation.means import one_design

WORKERS = 2
WARM_UP_TASKS = 100


def _bootstrap(draws, n):
    result = ours.method(n, "dr_mean", bootstrap="refit", n_boot=draws)()
    return result.tidy().select_dtypes("number")


def _study(replicates):
    return replicate(one_design, replicates, "dr_mean", "100 clusters of 10")


def largest_difference(first, second):
    """A number that is missing on one side alone counts as infinitely far off."""
    first, second = np.asarray(first, dtype=float), np.asarray(second, dtype=float)
    same = (first == second) | (np.isnan(first) & np.isnan(second))
    gaps = np.abs(first[~same] - second[~same])
    return float(np.where(np.isnan(gaps), np.inf, gaps).max(initial=0.0))


def _warm_then_timed(job, tasks):
    timed(partial(job, WARM_UP_TASKS))
    return timed(partial(job, tasks))


def dask(n=20_000, tasks=1_000):
    if find_spec("distributed") is None:
        yield {"job": "all", "Dask": not_run("the `dask` extra is not installed")}
        return
    from distributed import Client, LocalCluster

    jobs = {
        f"`dr_mean` on {n:,} rows, {tasks:,} refits": partial(_bootstrap, n=n),
        f"coverage of `dr_mean` with clusters, {tasks:,} replicates": _study,
    }
    cluster = LocalCluster(
        n_workers=WORKERS, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster):
        for label, job in jobs.items():
            alone_seconds, alone = _warm_then_timed(job, tasks)
            with joblib.parallel_config(backend="dask", n_jobs=-1):
                shared_seconds, shared = _warm_then_timed(job, tasks)
            gap = largest_difference(alone, shared)
            difference = "0"
            if gap > 0:
                difference = f"**{gap:.2g} (miss)**"
            yield {
                "job": label,
                "one process": duration(alone_seconds),
                "Dask": duration(shared_seconds),
                "times faster": f"{alone_seconds / shared_seconds:.2f}",
                "largest difference": difference,
            }
