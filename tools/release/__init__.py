"""Record what a release promises, for the tests to hold every later commit to.

`cases` lists the fits to the rows of `data`, `observe` reads a result through its public members,
and `record` writes both to `tests/releases/<version>`. `python -m tools.release COMMIT` runs it on
a build of COMMIT.
"""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
RELEASES = ROOT / "tests" / "releases"
