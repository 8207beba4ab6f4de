"""Time a job in a process of its own, so that its peak memory is its own too."""

import contextlib
import io
import multiprocessing
import time
import tracemalloc
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

# A job takes a number of rows and any settings, makes its data, and returns the work to time.
Job = Callable[..., Callable[[], Any]]
ENOUGH_SECONDS, MOST_RUNS, WARM_UP_ROWS = 6.0, 15, 300


class Measured(NamedTuple):
    seconds: float
    process_mb: float  # the peak of the whole process: libraries, data and work
    allocated_mb: float  # the peak of what the work itself allocates, if it was traced
    value: Any


def _peak_mb() -> float:
    """Linux's high-water mark. `getrusage` would count the parent's memory too."""
    status = Path("/proc/self/status")
    if not status.exists():
        return float("nan")
    return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1000


def _measure(job: Job, n: int, settings: dict[str, Any], traced: bool) -> Measured:
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        job(min(n, WARM_UP_ROWS + 40 * settings.get("covariates", 0)), **settings)()
        work, times, allocated, value = job(n, **settings), [], 0.0, None
        while sum(times) < ENOUGH_SECONDS and len(times) < MOST_RUNS:
            value, began = None, time.perf_counter()
            value = work()
            times.append(time.perf_counter() - began)
        peak = _peak_mb()
        if traced:
            tracemalloc.start()
            work()
            allocated = tracemalloc.get_traced_memory()[1] / 1e6
    return Measured(min(times), peak, allocated, value if isinstance(value, float) else None)


def measure(job: Job, n: int, traced: bool = False, **settings: Any) -> Measured:
    """The best of several runs, after a small one that pays for imports and compilation."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, job, n, settings, traced).result()
