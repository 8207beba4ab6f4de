"""Numbers as text, with digits that suit their scale."""

import math
from collections.abc import Callable, Iterable


def significant(value: float, digits: int = 3) -> str:
    """Round to `digits`, but keep every digit before the point."""
    if not math.isfinite(value) or value == 0:
        return f"{value:g}"
    if not 1e-4 <= abs(value) < 1e12:
        return f"{value:.{digits - 1}e}"
    text = f"{value:,.{max(0, digits - 1 - math.floor(math.log10(abs(value))))}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def formatter(scales: Iterable[float], digits: int = 3) -> Callable[[float], str]:
    """One format for a table, which gives the median of `scales` this many digits."""
    usable = sorted(scale for scale in scales if 0 < scale < math.inf)
    power = math.floor(math.log10(usable[(len(usable) - 1) // 2])) if usable else 0

    def write(value: float) -> str:
        if math.isnan(value):
            return "-"
        if math.isinf(value) or (value and not -5 < power < 8):
            size = math.floor(math.log10(abs(value))) if math.isfinite(value) else power
            return f"{value:.{min(max(size - power + digits - 1, 1), 9)}e}"
        return f"{value:z,.{min(max(0, digits - 1 - power), 7)}f}"

    return write


def p_value(value: float) -> str:
    return "-" if math.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


def p_phrase(value: float) -> str:
    return "p < 0.001" if value < 0.001 else f"p = {value:.3f}"


def percent(level: float) -> str:
    return f"{100 * level:.6g}%"


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
