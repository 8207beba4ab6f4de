"""How a simulated rate is printed, and the one rule by which it is marked as a miss.

A rate misses when it is on the wrong side of its nominal level by more than two Monte Carlo errors.
The error in the rule is that of a method which keeps its level exactly, so a bad rate cannot excuse
itself by its own larger variance. The rule reads the figure as printed, so that a reader can check
it. Two errors is the usual 95% range of a simulation. It marks 2 to 3% of sound rates by
chance, which is the lesser harm: three errors would pass a coverage of 0.91 in 200 replicates.
"""

import math

from tools.tables import marked

LEVEL = 0.95
SIZE = 0.05
ERRORS_ALLOWED = 2


def is_miss(shortfall: float, error_at_nominal: float) -> bool:
    return shortfall > ERRORS_ALLOWED * error_at_nominal + 1e-12  # a tie is no miss


def binomial_error(rate: float, count: int) -> float:
    """Exact for a share of the replicates, and an upper bound for a mean of shares."""
    return math.sqrt(rate * (1 - rate) / count)


def with_error(value: float, error: float, digits: int) -> str:
    return f"{value:z,.{digits}f} ± {error:,.{digits}f}"


def _as_printed(value: float, digits: int) -> float:
    return float(f"{value:.{digits}f}")


def share(rate: float, count: int, digits: int = 3) -> str:
    """A rate that has no nominal level, such as a test's power."""
    rate = _as_printed(rate, digits)
    return with_error(rate, binomial_error(rate, count), digits)


def coverage(rate: float, count: int, digits: int = 3) -> str:
    shortfall = LEVEL - _as_printed(rate, digits)
    return marked(share(rate, count, digits), is_miss(shortfall, binomial_error(LEVEL, count)))


def size(rate: float, count: int, digits: int = 3) -> str:
    excess = _as_printed(rate, digits) - SIZE
    return marked(share(rate, count, digits), is_miss(excess, binomial_error(SIZE, count)))


def rejections(rate: float, count: int, null_is_true: bool) -> str:
    """For a column that holds both sizes and powers. A dagger tells the sizes."""
    if null_is_true:
        return f"{size(rate, count)} †"
    return share(rate, count)


def run_length_ratio(ratio: float, count: int) -> str:
    """The mean run length over `arl`. A geometric length's deviation is about its mean."""
    ratio = _as_printed(ratio, 2)
    relative_error = 1 / math.sqrt(count)
    return marked(with_error(ratio, ratio * relative_error, 2), is_miss(1 - ratio, relative_error))
