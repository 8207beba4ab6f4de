"""Tables of our times and estimates beside those of R's packages, which `peers.R` calls."""

import os
import shutil
import subprocess
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from benchmarks import ours
from benchmarks.cells import at_least, duration, not_run
from benchmarks.data import study_for, target_of
from benchmarks.measure import take_turns, timed, turn_of
from benchmarks.races import LEAST_TIMES_FASTER

SCRIPT = Path(__file__).with_name("peers.R")
LEAST_TIMES_WEIGHTIT = 10
# Where the curves of each target are compared: a column of the tidy table, and values of it.
POINTS = {"cate": ("x1", (-0.5, 0.0, 0.5)), "dose": ("a", (4.0, 6.0, 9.0))}
COLUMNS = ("job", "peer", "ours", "theirs", "times faster", "at", "our estimate", "their estimate")
FORESTS = {"propensity_model": "forest", "outcome_model": "forest"}


@dataclass(frozen=True)
class Match:
    """A job that both sides can do."""

    label: str
    method: str
    package: str
    job: str  # its name in peers.R
    options: dict = field(default_factory=dict)


class RProcess:
    """One job of peers.R. R keeps its own time, so its start and its reading are not counted."""

    def __init__(self, process):
        self._process = process
        self.version = self._answer()
        self.estimates = self.errors = None

    def _answer(self):
        line = self._process.stdout.readline()
        if not line:
            raise RuntimeError(f"R stopped without an answer to {self._process.args}.")
        return line.strip()

    def turn(self):
        print("run", file=self._process.stdin, flush=True)
        numbers = np.array(self._answer().split(), dtype=float)
        self.estimates, self.errors = numbers[1:].reshape(2, -1)
        return numbers[0]


def _our_estimates(result, column, points):
    """A curve is fitted on its default grid, and read off between the points of that."""
    table = result.tidy()
    if column is None:
        return table["estimate"].to_numpy(), table["std_error"].to_numpy()
    estimates = np.interp(points, table[column], table["estimate"])
    return estimates, np.interp(points, table[column], table["std_error"])


def _with_errors(estimates, errors):
    pairs = zip(estimates, errors, strict=True)
    return "<br>".join(f"{estimate:.5f} ({error:.5f})" for estimate, error in pairs)


def _row(match, n, limit):
    row = dict.fromkeys(COLUMNS, "")
    row["job"] = f"`{match.method}`, {match.label}, {n:,} rows"
    row["peer"] = match.package
    rscript = shutil.which(os.environ.get("RSCRIPT") or "Rscript")
    if rscript is None:
        return row | {"theirs": not_run("Rscript was not found")}

    rows = study_for(match.method, n)
    column, points = POINTS.get(target_of(match.method), (None, ()))
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "data.csv")
        rows.data.to_csv(file, index=False)
        command = [rscript, SCRIPT, match.package, match.job, file, *map(str, points)]
        pipe = subprocess.PIPE
        with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True) as process:
            peer = RProcess(process)
            if peer.version == "absent":
                return row | {"theirs": not_run(f"R lacks {match.package}")}
            work = ours.fitting(match.method, rows, **match.options)
            _, result = timed(work)
            best = take_turns({"ours": turn_of(work), "theirs": peer.turn})

    return row | {
        "peer": f"{match.package} {peer.version}",
        "ours": duration(best["ours"]),
        "theirs": duration(best["theirs"]),
        "times faster": at_least(best["theirs"] / best["ours"], limit),
        "at": "<br>".join(f"{column} = {point:g}" for point in points),
        "our estimate": _with_errors(*_our_estimates(result, column, points)),
        "their estimate": _with_errors(peer.estimates, peer.errors),
    }


def _ipw(package):
    return Match(label="logistic weights", method="ipw_mean", package=package, job="ipw")


def _entropy(package):
    return Match(
        label="entropy balancing",
        method="cb_mean",
        package=package,
        job="entropy",
        options={"propensity_formula": "1"},
    )


def _dose(package):
    return Match(label="density weights", method="ipw_dose", package=package, job="dose")


def weightit(n=100_000):
    cbps = Match(
        label='`"contrast"`',
        method="cb_mean",
        package="WeightIt",
        job="cbps",
        options={"balance": "contrast"},
    )
    balanced_dose = Match(
        label="balancing weights", method="cb_dose", package="WeightIt", job="balanced_dose"
    )
    for match in (_ipw("WeightIt"), cbps, _entropy("WeightIt"), _dose("WeightIt"), balanced_dose):
        yield _row(match, n, LEAST_TIMES_WEIGHTIT)


def survey(n=100_000):
    for match in (_ipw("survey"), _entropy("survey"), _dose("survey")):
        yield _row(match, n, LEAST_TIMES_FASTER)


def grf(n=5_000):
    for method, job in (("dr_mean", "mean"), ("dr_cate", "curve")):
        match = Match(label="forests", method=method, package="grf", job=job, options=FORESTS)
        yield _row(match, n, LEAST_TIMES_FASTER)
