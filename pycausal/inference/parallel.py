"""Independent tasks on one shared payload, run here or on any joblib backend."""

import pickle
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np

from pycausal._errors import PycausalError, collect_notes, warn
from pycausal._runtime import job_count, running, with_progress

Payload = TypeVar("Payload")
Value = TypeVar("Value")

_WORTH_PROCESSES = 4.0  # seconds; starting workers takes about two
_BATCHES = 64
_ATTEMPTS = 3

_Outcome = tuple[Any, list[str], PycausalError | None]
_nested = ContextVar("nested", default=False)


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
    outcomes = dict(with_progress(_outcomes(task, payload, count, threads), count, label))
    values = []
    for index in range(count):
        value, notes, error = outcomes[index]
        if error is not None:
            raise error
        for note in notes:
            warn(note)
        values.append(value)
    return values


def _outcomes(
    task: Callable[[Any, int], Any], payload: Any, count: int, threads: bool
) -> Iterator[tuple[int, _Outcome]]:
    import joblib

    backend = joblib.parallel.get_active_backend()[0]
    chosen = type(backend).__name__ != "LokyBackend" and not _nested.get()
    waiting = list(range(count))
    began = time.perf_counter()
    while waiting and not chosen:
        yield from _run(task, payload, [waiting.pop(0)])
        ahead = (time.perf_counter() - began) / (count - len(waiting)) * len(waiting)
        if job_count() > 1 and ahead > (0.05 if threads else _WORTH_PROCESSES):
            break
    if not waiting:
        return
    in_threads = threads and not chosen
    # As one array, the payload is memory-mapped by loky and scattered once by Dask.
    shared = (task, payload) if in_threads else _packed(task, payload)
    for attempt in range(1, _ATTEMPTS + 1):
        batches = [part.tolist() for part in np.array_split(waiting, min(_BATCHES, len(waiting)))]
        pool = joblib.Parallel(
            n_jobs=-1 if type(backend).__name__ == "DaskDistributedBackend" else job_count(),
            backend="threading" if in_threads else None,
            return_as="generator_unordered" if backend.supports_return_generator else "list",
            batch_size=1,
        )
        try:
            for done in pool(joblib.delayed(_run_shared)(shared, batch) for batch in batches):
                waiting = sorted(set(waiting) - {index for index, _ in done})
                yield from done
            return
        except Exception as error:
            if attempt == _ATTEMPTS or not _lost_worker(error):
                raise


def _lost_worker(error: Exception) -> bool:
    names = ("TerminatedWorkerError", "KilledWorker", "CommClosedError")
    return isinstance(error, CancelledError | ConnectionError) or type(error).__name__ in names


def _packed(task: Any, payload: Any) -> Any:
    from joblib.externals.loky.backend.reduction import dumps

    return np.frombuffer(dumps((task, payload)), dtype=np.uint8)


def _run_shared(shared: Any, indices: Sequence[int]) -> list[tuple[int, _Outcome]]:
    task, payload = shared if isinstance(shared, tuple) else pickle.loads(shared)
    return list(_run(task, payload, indices))


def _run(task: Any, payload: Any, indices: Sequence[int]) -> Iterator[tuple[int, _Outcome]]:
    for index in indices:
        value, failure = None, None
        token = _nested.set(True)
        with running(n_jobs=1, progress=False), collect_notes() as notes:
            try:
                value = task(payload, index)
            except PycausalError as error:
                failure = error
            finally:
                _nested.reset(token)
        yield index, (value, notes, failure)
