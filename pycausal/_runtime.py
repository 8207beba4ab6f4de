"""How work is run: row blocks, threads and progress bars. Nothing here changes a result."""

import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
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
    """None means the default: all cores, and bars only in a terminal or a notebook."""

    n_jobs: int | None = None
    progress: bool | None = None


_settings: ContextVar[Settings | None] = ContextVar("settings", default=None)


class _SerialBlas:
    """Holds BLAS to one thread while any fit runs, so that sums have one order everywhere."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.close()


@cache
def _thread_pools() -> "ThreadpoolController":
    import scipy.linalg  # noqa: F401 - loads SciPy's own BLAS, which must be found too
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


_serial_blas = _SerialBlas()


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
        with _serial_blas:
            yield
    finally:
        _settings.reset(token)


def job_count() -> int:
    """Return the number of threads or processes to use. -1 is all cores, -2 all but one."""
    wanted = settings().n_jobs
    if not wanted:
        return _usable_cores()
    if wanted > 0:
        return wanted
    return max(1, _usable_cores() + 1 + wanted)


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
    pool = ThreadPoolExecutor(threads)
    try:
        return list(with_progress(pool.map(work, items), len(items), label))
    finally:
        pool.shutdown(cancel_futures=True)
