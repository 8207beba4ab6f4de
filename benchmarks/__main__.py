"""python -m benchmarks [table ...]"""

import argparse
import contextlib
import sys
import time
import traceback
from collections.abc import Callable, Iterable
from typing import NamedTuple

import pandas as pd

from benchmarks import cluster, growth, learners, r_peers, races, release, shapes
from benchmarks.measure import one_core
from tools.tables import publish


class Table(NamedTuple):
    rows: Callable[[], Iterable[dict]]
    page: str = "performance.md"
    on_one_core: bool = True


TABLES = {
    "narrow": Table(shapes.narrow),
    "wide": Table(shapes.wide),
    "growth": Table(growth.growth),
    "terms": Table(growth.terms),
    "factor": Table(growth.factor),
    "streams": Table(growth.streams),
    "small_fits": Table(release.small_fits),
    "estimators": Table(races.estimators),
    "weightit": Table(r_peers.weightit),
    "survey": Table(r_peers.survey),
    "grf": Table(r_peers.grf),
    "dask": Table(cluster.dask, page="parallel.md", on_one_core=False),
    "flexible": Table(races.flexible),
    "kernels": Table(races.kernels),
    "threads": Table(races.threads, on_one_core=False),
    "importing": Table(races.importing),
    "peer_coverage": Table(learners.peer_coverage, page="validation.md", on_one_core=False),
}


def rewrite(name):
    table, began = TABLES[name], time.perf_counter()
    cores = contextlib.nullcontext()
    if table.on_one_core:
        cores = one_core()
    with cores:
        rows = pd.DataFrame(table.rows())
    publish(table.page, name, rows)
    print(f"{name} took {time.perf_counter() - began:,.0f} s.\n", flush=True)


def main():
    parser = argparse.ArgumentParser(description="Time jobs, and rewrite their tables.")
    parser.add_argument("tables", nargs="*", help=f"from: {', '.join(TABLES)} (default: all)")
    chosen = parser.parse_args().tables
    for name in set(chosen) - set(TABLES):
        parser.error(f"there is no table {name!r}")
    failed = []
    for name in chosen or TABLES:
        try:
            rewrite(name)
        except Exception:  # the run is long, so the other tables go on
            traceback.print_exc()
            failed.append(name)
    if failed:
        sys.exit(f"These tables failed, and are as they were: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
