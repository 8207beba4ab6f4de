"""python -m validation [study ...] [--jobs N | --dask ADDRESS]"""

import argparse
import re
from pathlib import Path

import joblib
import pandas as pd

from validation import changes, curves, distances, doses, means, models  # noqa: F401
from validation.common import SECTIONS

PAGE = Path(__file__).parents[1] / "docs" / "validation.md"


def markdown(table: pd.DataFrame) -> str:
    rows = [list(table.columns), ["---"] * table.shape[1], *table.fillna("").to_numpy()]
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in rows)


def publish(name: str, table: str) -> None:
    start, end = f"<!-- {name} -->", f"<!-- end {name} -->"
    page, block = PAGE.read_text(encoding="utf-8"), f"{start}\n\n{table}\n\n{end}"
    page, found = re.subn(f"{start}.*?{end}", lambda _: block, page, flags=re.DOTALL)
    PAGE.write_text(page if found else f"{page}\n{block}\n", encoding="utf-8")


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
            table = markdown(SECTIONS[name]())
            publish(name, table)
            print(f"{name}\n{table}\n", flush=True)


if __name__ == "__main__":
    main()
