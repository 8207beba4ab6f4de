"""Write the record of the pycausal that is imported. Run it through `python -m tools.release`."""

import json
import lzma
import pickle
import sys
from pathlib import Path
from typing import Any

import pandas as pd

import pycausal
from tools.release import RELEASES
from tools.release.cases import CASES
from tools.release.observe import environment, interface, observe

# pandas does not promise that its own pickles cross its major versions.
PICKLES = f"pickles-pandas{pd.__version__.split('.')[0]}.xz"


def write_numbers(folder: Path) -> None:
    results = {case.name: observe(case.fit(), plots=case.pickled) for case in CASES}
    content = {"environment": environment(), "results": results}
    (folder / "numbers.json.xz").write_bytes(lzma.compress(json.dumps(content).encode()))
    (folder / "interface.json").write_text(json.dumps(interface(), sort_keys=True) + "\n")


def write_pickles(folder: Path) -> None:
    """Each result's pickle as bytes, beside what the release itself saw in it."""
    results: dict[str, Any] = {}
    for case in CASES:
        if case.pickled:
            result = case.fit()
            results[case.name] = (pickle.dumps(result), observe(result, plots=True))
    content = {"environment": environment(), "results": results}
    (folder / PICKLES).write_bytes(lzma.compress(pickle.dumps(content)))


def main() -> None:
    folder = RELEASES / pycausal.__version__
    folder.mkdir(exist_ok=True)
    if "--pickles-only" not in sys.argv:
        write_numbers(folder)
    write_pickles(folder)
    print(f"Recorded {Path(pycausal.__file__).parent} in {folder}.")


if __name__ == "__main__":
    main()
