"""How work is run: row blocks, threads and progress bars. Nothing here changes a result."""

import operator
import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache, partial
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Value = TypeVar("Value")

# Numbers in a block of rows: 1 MiB of doubles, which stays in the processor's cache.
_BLOCK_CELLS = 2**17
# However wide the rows, a block has this many, so that Python's cost per block stays small.
_FEWEST_BLOCK_ROWS = 256
# Seconds before a progress bar appears.
_PROGRESS_DELAY = 2.0


@dataclass(frozen=True)
class Settings:
    """None is the default: joblib's n_jobs or all cores, and bars in a terminal or a notebook."""

    n_jobs: int | None = None
    progress: bool | None = None


_settings: ContextVar[Settings | None] = ContextVar("settings", default=None)


class _Shared:
    """A context for the whole process: the first thread in enters it, and the last out leaves."""

    def __init__(self, context: Callable[[], AbstractContextManager[object]]) -> None:
        self._context = context
        self._lock = threading.Lock()
        self._users = 0
        self._entered = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._entered.enter_context(self._context())
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._entered.close()


# Python's warning filters belong to the process. Two threads that each save and restore them, as
# scikit-learn does around every tree, can lose the user's. Inside this they work on a copy.
kept_warning_filters = _Shared(warnings.catch_warnings)


class OneThread:
    """Holds some libraries to one thread, however the threads that ask for it overlap.

    Some builds have one limit for the process, and others one for each thread, so both are set.
    The first is set from a thread that ends at once: while the thread that limited OpenBLAS
    lives, threadpoolctl lets no other restore it.
    """

    def __init__(self, find: Callable[[], "ThreadpoolController"]) -> None:
        self._find = cache(find)
        self._in_process = _Shared(partial(self._limited, _on_a_new_thread))

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._in_process, self._limited(operator.call):
            yield

    @contextmanager
    def _limited(self, call: Callable[[Callable[[int], object], int], object]) -> Iterator[None]:
        with ExitStack() as restore:
            for library in self._find().lib_controllers:
                if (count := library.num_threads) not in (1, None):
                    restore.callback(call, library.set_num_threads, count)
                    call(library.set_num_threads, 1)
            yield


def _on_a_new_thread(set_threads: Callable[[int], object], count: int) -> None:
    thread = threading.Thread(target=set_threads, args=(count,))
    thread.start()
    thread.join()


def _find_blas() -> "ThreadpoolController":
    import scipy.linalg  # noqa: F401 - loads SciPy's own BLAS, which must be found too
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


# Held while any fit runs, so that sums have one order everywhere.
_serial_blas = OneThread(_find_blas)


def settings() -> Settings:
    """The settings of the work under way."""
    current = _settings.get()
    if current is None:
        return Settings()
    return current


@contextmanager
def running(n_jobs: int | None = None, progress: bool | None = None) -> Iterator[None]:
    """Set the threads and progress bars of the enclosed work. None keeps the outer setting."""
    outer = settings()
    if not n_jobs:
        n_jobs = outer.n_jobs
    if progress is None:
        progress = outer.progress
    token = _settings.set(Settings(n_jobs=n_jobs, progress=progress))
    try:
        with _serial_blas.held():
            yield
    finally:
        _settings.reset(token)


def job_count() -> int:
    """Return the number of threads or processes to use. -1 is all cores, -2 all but one."""
    wanted = settings().n_jobs or _joblib_n_jobs()
    if not wanted:
        return _usable_cores()
    if wanted > 0:
        return wanted
    return max(1, _usable_cores() + 1 + wanted)


def _joblib_n_jobs() -> int | None:
    """That of an enclosing `joblib.parallel_config`. There is none until joblib is imported."""
    if "joblib" not in sys.modules:
        return None
    import joblib

    # With a preference for threads, joblib would answer 1 whatever the user had set.
    _, n_jobs = joblib.parallel.get_active_backend(prefer=None, require=None)
    return n_jobs


def _usable_cores() -> int:
    """The cores that this process may run on, where the system tells, or else all of them."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    cores = os.cpu_count()
    if cores is None:
        return 1
    return cores


def row_blocks(n: int, width: int) -> list[slice]:
    """Cut n rows of `width` numbers into blocks that fit the cache."""
    step = max(_FEWEST_BLOCK_ROWS, _BLOCK_CELLS // max(width, 1))
    return [slice(start, min(start + step, n)) for start in range(0, n, step)]


def _is_interactive() -> bool:
    in_notebook = "ipykernel" in sys.modules
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


def with_progress(items: Iterable[Item], total: int, label: str) -> Iterable[Item]:
    """Show a bar once the loop has lasted two seconds."""
    shown = settings().progress
    if shown is None:
        shown = _is_interactive()
    if not shown or total < 2:
        return items
    from tqdm import tqdm

    bar: Iterable[Item] = tqdm(items, total=total, desc=label, delay=_PROGRESS_DELAY, leave=False)
    return bar


def thread_map(work: Callable[[Item], Value], items: Sequence[Item], label: str) -> list[Value]:
    """Run `work` on each item, in threads. Ctrl-C waits only for the items under way."""
    threads = min(job_count(), len(items))
    if threads <= 1:
        return list(with_progress(map(work, items), len(items), label))

    def with_serial_blas(item: Item) -> Value:
        with _serial_blas.held():
            return work(item)

    pool = ThreadPoolExecutor(threads)
    try:
        return list(with_progress(pool.map(with_serial_blas, items), len(items), label))
    finally:
        pool.shutdown(cancel_futures=True)
