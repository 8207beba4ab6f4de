"""Limits that are checked before memory is allocated. docs/data.md lists them."""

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
