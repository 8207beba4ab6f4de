"""Independent tasks on one shared payload, run here or on any joblib backend."""

import pickle
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Generic, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from pycausal._errors import PycausalError, collect_notes, warn
from pycausal._runtime import job_count, running, with_progress

if TYPE_CHECKING:
    from joblib import Parallel

Payload = TypeVar("Payload")
Value = TypeVar("Value")

# Seconds of work still to do, above which it is shared out. Starting processes takes about two.
_WORTH_PROCESSES = 4.0
_WORTH_THREADS = 0.05
# Tasks go to the workers in no more batches than this.
_BATCHES = 64
# Tries in all, when workers die.
_ATTEMPTS = 3
# What loky and Dask raise when a worker dies. They go by name because Dask may not be installed.
_LOST_WORKER_ERRORS = ("TerminatedWorkerError", "KilledWorker", "CommClosedError")

_Pickled: TypeAlias = NDArray[np.uint8]
_inside_task = ContextVar("inside_task", default=False)


@dataclass(frozen=True)
class _Outcome(Generic[Value]):
    """A task's value, or the error that it raised, and its notes."""

    index: int
    value: Value | None
    error: PycausalError | None
    notes: list[str]


def run_tasks(
    task: Callable[[Payload, int], Value],
    payload: Payload,
    count: int,
    label: str,
    threads: bool = False,
) -> list[Value]:
    """Return task(payload, i) for each i below `count`, and pass on the tasks' notes.

    A task's randomness must come from i alone. Its value is then the same wherever it runs, and
    tasks that a dead worker took with it can be run again. `threads` suits tasks that release
    the interpreter's lock.
    """
    finished = with_progress(_outcomes(partial(task, payload), count, threads), count, label)
    values = []
    # In the tasks' order, so that the notes and the first error do not depend on who ran what.
    for outcome in sorted(finished, key=lambda outcome: outcome.index):
        if outcome.error is not None:
            raise outcome.error
        for note in outcome.notes:
            warn(note)
        values.append(cast(Value, outcome.value))
    return values


def _outcomes(task: Callable[[int], Value], count: int, threads: bool) -> Iterator[_Outcome[Value]]:
    """Run every task, and yield the outcomes in any order.

    A backend that the user chose gets all the tasks. Otherwise they start here, and the rest are
    shared out once their pace shows that it is worth it.
    """
    if _user_chose_backend():
        yield from _run_on_workers(task, list(range(count)), in_threads=False)
        return
    worth_sharing = _WORTH_PROCESSES
    if threads:
        worth_sharing = _WORTH_THREADS
    began = time.perf_counter()
    for index in range(count):
        yield _run_one(task, index)
        done = index + 1
        seconds_left = (time.perf_counter() - began) / done * (count - done)
        if job_count() > 1 and seconds_left > worth_sharing:
            yield from _run_on_workers(task, list(range(done, count)), in_threads=threads)
            return


def _user_chose_backend() -> bool:
    """Whether a backend other than joblib's default is active.

    Inside a task joblib sets a backend of its own, which is no choice of the user's.
    """
    import joblib

    backend, _ = joblib.parallel.get_active_backend()
    return type(backend).__name__ != "LokyBackend" and not _inside_task.get()


def _run_on_workers(
    task: Callable[[int], Value], waiting: list[int], in_threads: bool
) -> Iterator[_Outcome[Value]]:
    """Run the waiting tasks in batches. If a worker dies, send out the unfinished ones again."""
    import joblib

    if not waiting:
        return
    shared: Callable[[int], Value] | _Pickled = task
    active, _ = joblib.parallel.get_active_backend()
    if not (in_threads or getattr(active, "supports_sharedmem", False)):
        shared = _pickled(task)
    for attempt in range(1, _ATTEMPTS + 1):
        batches = [part.tolist() for part in np.array_split(waiting, min(_BATCHES, len(waiting)))]
        pool = _pool(in_threads)
        try:
            for outcomes in pool(joblib.delayed(_run_batch)(shared, batch) for batch in batches):
                waiting = sorted(set(waiting) - {outcome.index for outcome in outcomes})
                yield from outcomes
            return
        except Exception as error:
            if attempt == _ATTEMPTS or not _lost_worker(error):
                raise


def _pool(in_threads: bool) -> "Parallel":
    """A pool of threads, or of the active backend's workers."""
    import joblib

    active, configured = joblib.parallel.get_active_backend()
    n_jobs = job_count()
    if type(active).__name__ == "DaskDistributedBackend":
        n_jobs = configured or -1  # the whole cluster, whatever this machine's cores
    return_as = "list"
    if active.supports_return_generator:
        return_as = "generator_unordered"
    backend = None
    if in_threads:
        backend = "threading"
    return joblib.Parallel(n_jobs=n_jobs, backend=backend, return_as=return_as, batch_size=1)


def _lost_worker(error: Exception) -> bool:
    if isinstance(error, CancelledError | ConnectionError):
        return True
    return type(error).__name__ in _LOST_WORKER_ERRORS


def _pickled(task: Callable[[int], object]) -> _Pickled:
    """The task and its payload as one array, which loky memory-maps and Dask scatters once."""
    from joblib.externals.loky.backend.reduction import dumps

    return np.frombuffer(dumps(task), dtype=np.uint8)


def _run_batch(
    shared: Callable[[int], Value] | _Pickled, indices: Sequence[int]
) -> list[_Outcome[Value]]:
    if callable(shared):
        return [_run_one(shared, index) for index in indices]
    task = pickle.loads(shared.data)
    return [_run_one(task, index) for index in indices]


def _run_one(task: Callable[[int], Value], index: int) -> _Outcome[Value]:
    """Run a task on one thread, and keep its notes and any error of ours for the caller."""
    value = None
    failure = None
    token = _inside_task.set(True)
    with running(n_jobs=1, progress=False), collect_notes() as notes:
        try:
            value = task(index)
        except PycausalError as error:
            failure = error
        finally:
            _inside_task.reset(token)
    return _Outcome(index=index, value=value, error=failure, notes=notes)
