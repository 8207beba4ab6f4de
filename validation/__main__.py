"""python -m validation [study ...] [--jobs N | --dask ADDRESS]"""

import argparse

import joblib

from tools.tables import publish
from validation import (  # noqa: F401
    changes,
    curves,
    distances,
    doses,
    means,
    models,
    quantiles,
    reporting,
    rough,
    run_lengths,
    skewed,
    small_arms,
    thresholds,
)
from validation.common import SECTIONS


def main() -> None:
    parser = argparse.ArgumentParser(description="Run studies, and rewrite their tables.")
    parser.add_argument("studies", nargs="*", help=f"from: {', '.join(SECTIONS)} (default: all)")
    parser.add_argument("--jobs", type=int, default=-1, help="processes (default: all cores)")
    parser.add_argument("--dask", metavar="ADDRESS", help="a Dask scheduler to run on")
    arguments = parser.parse_args()
    for name in set(arguments.studies) - set(SECTIONS):
        parser.error(f"there is no study {name!r}")
    if arguments.dask:
        from distributed import Client

        Client(arguments.dask)
    with joblib.parallel_config("dask" if arguments.dask else "loky", n_jobs=arguments.jobs):
        for name in arguments.studies or SECTIONS:
            publish("validation.md", name, SECTIONS[name]())


if __name__ == "__main__":
    main()
