"""How time and memory grow with rows, terms, a factor's levels and a stream's periods."""

import math
import statistics
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from itertools import pairwise

from benchmarks import ours, peers
from benchmarks.cells import at_most, duration, not_run
from benchmarks.data import METHODS, study_for, with_factor
from benchmarks.measure import Worker, allocated_mb, take_turns, timed, turn_of, watched
from pycausal import PycausalError

MOST_PER_TENFOLD = 12
MOST_PEAK_GB = 2.5
MOST_EXPONENT = 2
MOST_FACTOR_GB = 4

COVARIATES = 5


def _watch_sizes(job, sizes):
    """The runs at each size. The largest has one, and the others take turns before and after."""
    small, middle, large = sizes
    timed(job(ours.SMALL_FIT_ROWS, covariates=COVARIATES))
    runs = {n: [] for n in sizes}
    for n in (small, middle, small, large, small, middle, small, middle, small):
        # The data are made anew, so that the process holds those of one size alone.
        runs[n].append(watched(job(n, covariates=COVARIATES)))
    return runs


def _tenfold_steps(values):
    """NaN stands for memory on a system that does not report it."""
    if not all(value > 0 for value in values):
        return "not measured"
    steps = [larger / smaller for smaller, larger in pairwise(values)]
    return ", ".join(at_most(step, MOST_PER_TENFOLD) for step in steps)


def _peak_gb(run, limit):
    if math.isnan(run.process_mb):
        return "not measured"
    return at_most(run.process_mb / 1000, limit)


def growth(sizes=(100_000, 1_000_000, 10_000_000)):
    """A peer's plain regression comes last, to show what the machine itself adds."""
    jobs = {f"`{name}`": partial(ours.method, name=name) for name in METHODS}
    for label, job in (jobs | {"statsmodels `Logit`": peers.logit}).items():
        with Worker() as worker:
            runs = worker.call(_watch_sizes, job, sizes)
        # Medians, since the best of several runs is not comparable with a single one.
        seconds = {n: statistics.median(run.seconds for run in runs[n]) for n in sizes}
        memory = {n: statistics.median(run.added_mb for run in runs[n]) for n in sizes}
        row = {"method": label}
        row |= {f"{n:,}": duration(seconds[n]) for n in sizes}
        row["time ×"] = _tenfold_steps(seconds.values())
        row["memory ×"] = _tenfold_steps(memory.values())
        row["peak GB"] = _peak_gb(runs[sizes[-1]][0], MOST_PEAK_GB)
        yield row


def steepest_exponent(seconds):
    """The largest k for which time goes as size^k between neighbouring sizes."""
    return max(
        math.log(seconds[larger] / seconds[smaller]) / math.log(larger / smaller)
        for smaller, larger in pairwise(sorted(seconds))
    )


def terms(n=50_000, counts=(15, 30, 60, 120)):
    for name in METHODS:
        timed(ours.method(ours.SMALL_FIT_ROWS, name))
        best = take_turns({count: turn_of(ours.method(n, name, count)) for count in counts})
        row = {"method": f"`{name}`"}
        row |= {f"{count} terms": duration(best[count]) for count in counts}
        row["exponent"] = at_most(steepest_exponent(best), MOST_EXPONENT)
        yield row


def _watch_factor(name, n, levels):
    timed(ours.fitting(name, with_factor(study_for(name, ours.SMALL_FIT_ROWS), levels=5)))
    return watched(ours.fitting(name, with_factor(study_for(name, n), levels)))


def factor(n=1_000_000, levels=500, methods=METHODS):
    for name in methods:
        yield from _with_factor(name, n, levels)


def _with_factor(name, n, levels):
    row = {"method": f"`{name}`", "rows": f"{n:,}", "levels": levels}
    try:
        with Worker() as worker:
            run = worker.call(_watch_factor, name, n, levels)
    except PycausalError as refusal:
        yield row | {"time": not_run(refusal), "peak GB": "**(miss)**"}
    except (MemoryError, BrokenProcessPool):
        yield row | {"time": not_run("out of memory, or killed"), "peak GB": "**(miss)**"}
    else:
        yield row | {"time": duration(run.seconds), "peak GB": _peak_gb(run, MOST_FACTOR_GB)}


def streams(periods=(300, 3_000), ages=(100, 10_000)):
    detectors = {count: ours.detector(count) for count in periods}
    seconds = take_turns({count: turn_of(work) for count, work in detectors.items()})
    memory = [allocated_mb(work) for work in detectors.values()]
    updating = take_turns({age: turn_of(ours.updates(age)) for age in ages})
    row = {f"{count:,} periods": duration(seconds[count]) for count in periods}
    row["time ×"] = _tenfold_steps(seconds.values())
    row["memory ×"] = _tenfold_steps(memory)
    for age in ages:
        row[f"update at period {age:,}"] = duration(updating[age] / ours.UPDATES)
    yield row
