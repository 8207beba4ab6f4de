"""Write the record of the pycausal that is imported. Run it through `python -m tools.release`."""

import json
import lzma
import pickle
import sys
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

import pycausal
from tools.release import RELEASES
from tools.release.cases import CASES, Case
from tools.release.observe import MAIN_MEMBERS, MEMBERS, interface, libraries, observe

# pandas does not promise that its own pickles cross its major versions.
PICKLES = f"pickles-pandas{pd.__version__.split('.')[0]}.xz"
MONITORS = "monitors.json.xz"


def _members(case: Case) -> tuple[str, ...]:
    return MEMBERS if case.rows is None else MAIN_MEMBERS


def write_numbers(folder: Path) -> None:
    results = {case.name: observe(case.fit(), _members(case)) for case in CASES}
    content = {"environment": libraries(), "results": results}
    (folder / "numbers.json.xz").write_bytes(lzma.compress(json.dumps(content).encode()))
    (folder / "interface.json").write_text(json.dumps(interface(), sort_keys=True) + "\n")


def write_pickles(folder: Path) -> None:
    """Each result's pickle as bytes, beside what the release itself saw in it."""
    results: dict[str, Any] = {}
    for case in CASES:
        if case.pickled:
            result = case.fit()
            results[case.name] = (pickle.dumps(result), observe(result, (*MEMBERS, "plots")))
    content = {"environment": libraries(), "results": results}
    (folder / PICKLES).write_bytes(lzma.compress(pickle.dumps(content)))


def write_monitors(folder: Path) -> None:
    """Each detector as a saved monitor, beside what it went on to report on the last periods."""
    monitors = {}
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "monitor.zip")
        for case in filter(_can_be_saved, CASES):
            case.monitor().save(path)
            monitor = pycausal.Monitor.load(path)
            monitor.update(case.last_periods())
            monitors[case.name] = (path.read_bytes().hex(), observe(monitor.result(), MEMBERS))
    content = {"environment": libraries(), "results": monitors}
    (folder / MONITORS).write_bytes(lzma.compress(json.dumps(content).encode()))


def _can_be_saved(case: Case) -> bool:
    is_detector = case.method.endswith("changepoint") and "subset" not in case.options
    return is_detector and case.rows is None and not case.uses_scikit_learn


def main() -> None:
    folder = RELEASES / pycausal.__version__
    folder.mkdir(exist_ok=True)
    if "--pickles-only" not in sys.argv:
        write_numbers(folder)
        write_monitors(folder)
    write_pickles(folder)
    print(f"Recorded {Path(pycausal.__file__).parent} in {folder}.")


if __name__ == "__main__":
    main()
