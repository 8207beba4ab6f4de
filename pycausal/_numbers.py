"""Numbers as text, with digits that suit their scale."""

import math
import statistics
from collections.abc import Callable, Iterable

# A lone number is written without an exponent in this range of sizes.
_SMALLEST_PLAIN = 1e-4
_LARGEST_PLAIN = 1e12

# A table is written without exponents if its typical scale has one of these powers of ten.
_PLAIN_POWERS = range(-4, 8)
_MOST_PLAIN_DECIMALS = 7
_MOST_SCIENTIFIC_DECIMALS = 9

_SMALLEST_P = 0.001  # a smaller p-value is shown as a bound, never as 0.000


def _power_of_ten(value: float) -> int:
    """The exponent of a finite number other than 0, in scientific notation."""
    return math.floor(math.log10(abs(value)))


def _clipped(count: int, least: int, most: int) -> int:
    return min(max(count, least), most)


def significant(value: float, digits: int = 3) -> str:
    """Round to `digits`, but keep every digit before the point."""
    if not math.isfinite(value) or value == 0:
        return f"{value:g}"
    if not _SMALLEST_PLAIN <= abs(value) < _LARGEST_PLAIN:
        return f"{value:.{digits - 1}e}"
    decimals = max(0, digits - 1 - _power_of_ten(value))
    text = f"{value:,.{decimals}f}"
    if decimals == 0:
        return text
    return text.rstrip("0").rstrip(".")


def formatter(scales: Iterable[float], digits: int = 3) -> Callable[[float], str]:
    """One format for a table, which gives the median of `scales` this many digits."""
    usable = [scale for scale in scales if 0 < scale < math.inf]
    power = 0
    if usable:
        power = _power_of_ten(statistics.median_low(usable))
    # Within the limits on decimals, every number is rounded at this power of ten.
    last_place = power - (digits - 1)

    def write(value: float) -> str:
        if math.isnan(value):
            return "-"
        if math.isinf(value):
            return f"{value:g}"
        if value == 0 or power in _PLAIN_POWERS:
            decimals = _clipped(-last_place, 0, _MOST_PLAIN_DECIMALS)
            return f"{value:z,.{decimals}f}"  # z drops the sign of a number that rounds to 0
        decimals = _clipped(_power_of_ten(value) - last_place, 1, _MOST_SCIENTIFIC_DECIMALS)
        return f"{value:.{decimals}e}"

    return write


def p_value(value: float) -> str:
    """A p-value for a table's cell."""
    if math.isnan(value):
        return "-"
    if value < _SMALLEST_P:
        return f"<{_SMALLEST_P}"
    return f"{value:.3f}"


def p_phrase(value: float) -> str:
    """A p-value for a sentence."""
    if value < _SMALLEST_P:
        return f"p < {_SMALLEST_P}"
    return f"p = {value:.3f}"


def percent(level: float) -> str:
    return f"{100 * level:.6g}%"


def plural(count: int, noun: str) -> str:
    if count == 1:
        return f"{count:,} {noun}"
    return f"{count:,} {noun}s"
