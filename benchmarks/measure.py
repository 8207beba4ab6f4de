"""Time and memory. The sides of a ratio take turns, so that a slow spell falls on both."""

import contextlib
import ctypes
import gc
import io
import math
import multiprocessing
import os
import platform
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits

Work = Callable[[], Any]
# A job takes a number of rows and any settings, makes its data, and returns the work to time.
Job = Callable[..., Work]
# A turn does some work, here or in another process, and returns the seconds that one run took.
Turn = Callable[[], float]

# Rounds of turns stop after this long, once there have been two. A long first round stands alone.
ENOUGH_SECONDS = 3.0
LONG_ROUND_SECONDS = 15.0
MOST_ROUNDS = 10
# A worker repeats quick work for this long in each turn, in case a slow peer leaves it only one.
TURN_SECONDS = 0.15
WARM_UP_ROWS = 300

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class Measured(NamedTuple):
    seconds: float
    process_mb: float  # the peak of the whole process: libraries, data and work
    value: float | None = None  # what the work returned, if that is a number


class Watched(NamedTuple):
    seconds: float
    process_mb: float
    added_mb: float  # how far the peak is above what the process held before the work


@contextlib.contextmanager
def one_core() -> Iterator[None]:
    """Hold this process, and any that it starts, to one thread. On Linux, to one core as well."""
    with contextlib.ExitStack() as undo:
        for name in _THREAD_VARIABLES:
            if name in os.environ:
                undo.callback(os.environ.__setitem__, name, os.environ[name])
            else:
                undo.callback(os.environ.pop, name)
            os.environ[name] = "1"
        if hasattr(os, "sched_setaffinity"):
            cores = os.sched_getaffinity(0)
            undo.callback(os.sched_setaffinity, 0, cores)
            os.sched_setaffinity(0, {max(cores)})
        with threadpool_limits(1):
            yield


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        yield


def timed(work: Work) -> tuple[float, Any]:
    """The seconds that one run takes, and what it returns."""
    with quietly():
        began = time.perf_counter()
        value = work()
        return time.perf_counter() - began, value


def turn_of(work: Work) -> Turn:
    return lambda: timed(work)[0]


def take_turns(
    turns: Mapping[Hashable, Turn], enough: float = ENOUGH_SECONDS, fewest_rounds: int = 1
) -> dict[Hashable, float]:
    """The best time of each, over rounds in which each has one turn, in the order given."""
    best = dict.fromkeys(turns, math.inf)
    began = time.perf_counter()
    for rounds in range(1, MOST_ROUNDS + 1):
        for name, turn in turns.items():
            best[name] = min(best[name], turn())
        spent = time.perf_counter() - began
        has_taken_long = spent > LONG_ROUND_SECONDS or (rounds >= 2 and spent > enough)
        if has_taken_long and rounds >= fewest_rounds:
            break
    return best


def _status_mb(field: str) -> float:
    """Linux's account of this process. `getrusage` would count the parent's memory too."""
    status = Path("/proc/self/status")
    if not status.exists():
        return math.nan
    kibibytes = int(status.read_text().split(f"{field}:")[1].split()[0])
    return kibibytes * 1024 / 1e6


def _forget_peak() -> None:
    """Return freed memory to the system, and restart Linux's high-water mark from there."""
    gc.collect()
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
    if sys.platform == "linux":
        Path("/proc/self/clear_refs").write_text("5")


def watched(work: Work) -> Watched:
    """One run. Its memory counts compiled code's too, and costs no time to measure."""
    _forget_peak()
    before = _status_mb("VmRSS")
    seconds, _ = timed(work)
    peak = _status_mb("VmHWM")
    return Watched(seconds=seconds, process_mb=peak, added_mb=peak - before)


def allocated_mb(work: Work) -> float:
    """The peak of what Python and NumPy allocate, for work too small to move the process's."""
    tracemalloc.start()
    try:
        timed(work)
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


# In a worker's process: the work that was loaded last, and any number that it returned.
_loaded: dict[str, Any] = {}


def _put_first_on_path(folder: Path | None) -> None:
    if folder is not None:
        sys.path.insert(0, str(folder))


def _load(job: Job, n: int, warm_up_rows: int, settings: dict[str, Any]) -> None:
    with quietly():
        job(min(n, warm_up_rows), **settings)()
        _loaded.update(work=job(n, **settings), value=None)


def _run_loaded() -> float:
    seconds, value = timed(_loaded["work"])
    if isinstance(value, float):
        _loaded["value"] = value
    return seconds


def _take_turn() -> float:
    times = [_run_loaded()]
    while sum(times) < TURN_SECONDS:
        times.append(_run_loaded())
    return min(times)


def _account(seconds: float) -> Measured:
    return Measured(seconds=seconds, process_mb=_status_mb("VmHWM"), value=_loaded["value"])


class Worker(contextlib.AbstractContextManager):
    """A fresh process, whose peak memory is its own. It looks for packages in `folder` first."""

    def __init__(self, folder: Path | None = None) -> None:
        self._pool = ProcessPoolExecutor(
            max_workers=1,
            mp_context=multiprocessing.get_context("spawn"),
            initializer=_put_first_on_path,
            initargs=(folder,),
        )

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(cancel_futures=True)

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self._pool.submit(function, *arguments).result()

    def load(self, job: Job, n: int, warm_up_rows: int = WARM_UP_ROWS, **settings: Any) -> None:
        """Make the job's data, after a small run that pays for imports and compilation."""
        self.call(_load, job, n, warm_up_rows, settings)

    def turn(self) -> float:
        return self.call(_take_turn)


def race(n: int, *jobs: Job) -> list[Measured]:
    """Each job in a process of its own, taking turns with the others."""
    with contextlib.ExitStack() as stack:
        workers = [stack.enter_context(Worker()) for _ in jobs]
        for worker, job in zip(workers, jobs, strict=True):
            worker.load(job, n)
        best = take_turns({worker: worker.turn for worker in workers})
        return [worker.call(_account, best[worker]) for worker in workers]
