"""Limits that are checked before memory is allocated. docs/data.md lists them."""

import math
import re
from pathlib import Path

from pycausal._errors import PycausalError

ARMS = 30
GRID_POINTS = 4_096
REPEATS = 100
DRAWS = 100_000
LEVELS = 1_000
TERMS = 2_000
PARAMETERS = 4_000
DESIGN_CELLS = 500_000_000
KERNEL_PAIRS = 200_000_000_000
LATTICE_NODES = 2**22
OUTCOME_DIMENSIONS = 3
OUTCOME_LEVELS = 100
QUANTILES = 199
RUN_LENGTH = 10_000


def check(count: float, limit: int, what: str, remedy: str) -> None:
    """Refuse a count that is past its limit."""
    if count > limit:
        raise PycausalError(f"{what}: {count:,.0f} is past the limit of {limit:,}. {remedy}")


_ALWAYS_FITS = 2**26  # bytes, for which the system is not asked


def check_memory(size: float, what: str, remedy: str) -> None:
    """Refuse work that needs more bytes than this process can still have."""
    if size > _ALWAYS_FITS and size > (free := _free_memory()):
        raise PycausalError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory, and the limit here is "
            f"{free / 1e9:,.1f} GB. {remedy}"
        )


def _free_memory() -> float:
    """The least that Linux allows, by the machine, a container or ulimit. Elsewhere, no limit."""
    machine = 1024 * _number_in("/proc/meminfo", r"MemAvailable:\s*(\d+)")
    container = _number_in("/sys/fs/cgroup/memory.max", r"(\d+)")
    addresses = _number_in("/proc/self/limits", r"Max address space\s*(\d+)")
    if addresses < math.inf:
        addresses -= 1024 * _number_in("/proc/self/status", r"VmSize:\s*(\d+)")
    return min(machine, container, addresses)


def _number_in(file: str, pattern: str) -> float:
    try:
        found = re.search(pattern, Path(file).read_text())
    except OSError:
        return math.inf
    return float(found[1]) if found else math.inf
