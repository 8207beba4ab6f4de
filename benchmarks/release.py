"""Small fits beside those of release 0.1.0, which is built from the repository's history."""

import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

# The release's process imports this module too, so it may use only what that release has.
import pycausal
from benchmarks import ours
from benchmarks.cells import at_most, duration, not_run
from benchmarks.data import study_for
from benchmarks.measure import Worker, take_turns

COMMIT = "70d8f07"
MOST_RATIO = 1.5
SECONDS_PER_METHOD = 1.5
ROOT = Path(__file__).resolve().parents[1]


def _in_history(commit):
    if shutil.which("git") is None:
        return False
    asked = ["git", "-C", ROOT, "cat-file", "-e", f"{commit}^{{commit}}"]
    return subprocess.run(asked, capture_output=True).returncode == 0


def _built(commit):
    """A folder with that commit's pycausal. Later runs on the same Python use it again."""
    folder = ROOT / "build" / f"release-{commit}-{sysconfig.get_config_var('SOABI')}"
    if folder.exists():
        return folder
    folder.parent.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        source, target = Path(scratch, "source.tar"), Path(scratch, "target")
        subprocess.run(["git", "-C", ROOT, "archive", "--output", source, commit], check=True)
        install = ["pip", "install", "--quiet", "--disable-pip-version-check", "--no-deps"]
        subprocess.run([sys.executable, "-m", *install, "--target", target, source], check=True)
        target.rename(folder)
    return folder


def _methods_in(folder):
    if not Path(pycausal.__file__).is_relative_to(folder):
        raise RuntimeError(f"{pycausal.__file__} was imported, and not the release in {folder}.")
    return list(pycausal.methods()["method"])


def _fitting(_n, name, rows):
    return ours.fitting(name, rows)


def small_fits(n=ours.SMALL_FIT_ROWS, commit=COMMIT):
    if not _in_history(commit):
        yield {"method": "all", "ratio": not_run(f"git's history with commit {commit} is needed")}
        return
    folder = _built(commit)
    with Worker(folder) as release, Worker() as present:
        for name in release.call(_methods_in, folder):
            # The rows are drawn here, so that both sides fit the very same ones.
            rows = study_for(name, n)
            if name.startswith("rct_"):
                rows = rows._replace(formula="y ~ a")
            release.load(_fitting, n, name=name, rows=rows)
            present.load(_fitting, n, name=name, rows=rows)
            best = take_turns({"then": release.turn, "now": present.turn}, SECONDS_PER_METHOD)
            yield {
                "method": f"`{name}`",
                "0.1.0": duration(best["then"]),
                "now": duration(best["now"]),
                "ratio": at_most(best["now"] / best["then"], MOST_RATIO),
            }
