"""python -m tools.release COMMIT [--pickles-only]

Build COMMIT beside this environment's libraries, and record it.
"""

import argparse
import os
import subprocess
import sys
import tempfile

from tools.release import ROOT


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument(
        "--pickles-only", action="store_true", help="add the pickles of this version of pandas"
    )
    arguments = parser.parse_args()
    source = f"git+{ROOT.as_uri()}@{arguments.commit}"
    with tempfile.TemporaryDirectory() as build:
        install = ["pip", "install", "--quiet", "--no-deps", "--target", build, source]
        subprocess.run([sys.executable, "-m", *install], check=True)
        command = [sys.executable, "-m", "tools.release.record"]
        if arguments.pickles_only:
            command.append("--pickles-only")
        # The working directory comes first on the path, so pycausal is the one just built.
        environment = {**os.environ, "PYTHONPATH": str(ROOT), "MPLBACKEND": "Agg"}
        subprocess.run(command, cwd=build, env=environment, check=True)


if __name__ == "__main__":
    main()
